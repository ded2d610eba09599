"""A small synthetic feeder, and peers that play a script over a real broker."""

import sys
import threading
from contextlib import closing, contextmanager
from pathlib import Path

import helics

from voltpursuit.federates.helics.broker import Broker
from voltpursuit.federates.helics.peers.link import open_link
from voltpursuit.federates.helics.peers.settings import Topics
from voltpursuit.federates.link import Terms
from voltpursuit.federates.settings import Federation

FEEDER = """
new circuit.rig basekv=4.16 pu=1.03 bus1=head mvasc3=200 mvasc1=200
new transformer.reg phases=3 buses=[head top] kvs=[4.16 4.16] kvas=[5000 5000] xhl=0.1
new regcontrol.reg transformer=reg winding=2 vreg=123.5 band=6 ptratio=20
new line.first bus1=top bus2=mid r1=0.5 x1=0.6 r0=0.9 x0=1.4 length=1
new line.second bus1=mid bus2=far r1=0.6 x1=0.5 r0=1.0 x0=1.2 length=1
new capacitor.bank bus1=mid kv=4.16 kvar=30
new load.Mill bus1=mid kv=4.16 kw=90 kvar=30 vmaxpu=1.2
new load.House1 bus1=far.1 phases=1 kv=2.4 kw=20 kvar=10 vmaxpu=1.2
new load.House2 bus1=far.2.3 phases=1 conn=delta kv=4.16 kw=40 kvar=20 vmaxpu=1.2
new pvsystem.Farm bus1=far kv=4.16 pmpp=900 kva=950 %cutin=0 %cutout=0 vmaxpu=1.2
new pvsystem.Roof bus1=mid.2 phases=1 kv=2.4 pmpp=100 kva=110 %cutin=0 %cutout=0 vmaxpu=1.2
set voltagebases=[4.16]
calcvoltagebases
"""
START_S = 36000.0
PATIENT = Federation(heartbeat_timeout_s=60.0)  # a busy machine is not a dead peer


def helics_program(name):
    """A program of HELICS's wheel. Killing the script that wraps one would leave it running."""
    binary = Path(helics.__file__).parent / "install" / "bin" / name
    return str(binary if binary.exists() else Path(sys.executable).with_name(name))


def port_of(broker):
    return broker.address.split(":")[1]


def python_m(*arguments):
    return [sys.executable, "-m", "voltpursuit.agent", *map(str, arguments)]


class Peer(threading.Thread):
    """An ordinary federate that does not iterate. `script` is {time: {key: value}}.

    `offers` gives each key's type, or its type and unit. `heard` becomes like `script`.
    """

    def __init__(self, broker, offers, script, listens=(), name="peer"):
        super().__init__(daemon=True)
        self.script, self.heard = script, {}
        info = helics.helicsCreateFederateInfo()
        helics.helicsFederateInfoSetCoreTypeFromString(info, "zmq")
        helics.helicsFederateInfoSetCoreName(info, f"{name}_{port_of(broker)}_{id(self)}")
        helics.helicsFederateInfoSetCoreInitString(
            info, f"--federates=1 --brokerport={port_of(broker)} --loglevel=no_print"
        )
        helics.helicsFederateInfoSetFlagOption(info, helics.HELICS_FLAG_UNINTERRUPTIBLE, True)
        self.federate = helics.helicsCreateValueFederate(name, info)
        self.offers = {
            key: helics.helicsFederateRegisterGlobalTypePublication(
                self.federate, key, *((kind, "") if isinstance(kind, str) else kind)
            )
            for key, kind in offers.items()
        }
        self.listens = {key: self.federate.register_subscription(key) for key in listens}
        self.start()

    def run(self):
        try:
            self.federate.enter_executing_mode()
            for time, values in self.script.items():
                if time > 0:
                    self.federate.request_time(time)
                news = {key: _read(it) for key, it in self.listens.items() if it.is_updated()}
                self.heard |= {time: news} if news else {}
                for key, value in values.items():
                    _publish(self.offers[key], value)
                self.stepped(time)
        except helics.HelicsException:
            pass  # the agent refused to start, and the test looks at why
        finally:
            helics.helicsFederateDisconnect(self.federate)

    def stepped(self, time_s):
        """Called after each step of the script."""


class Waiter(Peer):
    """After its first step it asks for the maximum time, and stays connected until it is `done`."""

    def __init__(self, *arguments, **options):
        self.done = threading.Event()
        super().__init__(*arguments, **options)

    def stepped(self, time_s):
        self.federate.request_time(helics.HELICS_TIME_MAXTIME)
        self.done.wait(60)


def _read(topic):
    kind = helics.helicsInputGetPublicationType(topic)
    return getattr(topic, "vector" if kind == "double_vector" else kind)


def _publish(topic, value):
    if isinstance(value, list) and isinstance(value[0], complex):
        helics.helicsPublicationPublishComplexVector(topic, value)
    elif isinstance(value, list):
        helics.helicsPublicationPublishVector(topic, value)
    else:
        topic.publish(value)


@contextmanager
def federation(model, topics, offers, script, listens=(), kind=Peer, **changes):
    """The agent's link, not yet joined, and its peer."""
    with closing(Broker(2, federation=PATIENT)) as broker:
        given = {"start_s": START_S, "interval_s": 60.0} | changes
        terms = Terms("rig", broker.address, PATIENT, **given)
        link = open_link(Topics(**topics), terms, model, Path("rig.toml"))
        peer = kind(broker, offers, script, listens)
        try:
            yield link, peer
        finally:
            link.leave()
            peer.join(15)
            assert not peer.is_alive(), "the peer was left waiting"
