"""A HELICS broker inside this process."""

import threading
import uuid

import helics

from ..link import FederationError
from ..settings import Federation
from .addresses import LOOPBACK, claim_ports
from .federate import LEAVE_S, core_options
from .sources import answer


class Broker:
    """Listens from the moment it is made, and starts the federation once `federates` have joined.

    Port 0 takes a free one.
    """

    def __init__(
        self,
        federates: int,
        host: str = LOOPBACK,
        port: int = 0,
        federation: Federation | None = None,
    ) -> None:
        federation = federation or Federation()
        port, self._claim = claim_ports(host, port)
        self.address = f"{host}:{port}"
        options = (
            f"--federates={federates} --local_interface={host} --port={port}"
            f" --loglevel=no_print {core_options(federation, broker=True)}"
        )
        try:
            name = f"broker_{uuid.uuid4().hex[:12]}"
            self._broker = helics.helicsCreateBroker(federation.core_type, name, options)
        except helics.HelicsException as error:
            self._claim.close()
            raise FederationError(
                f"The broker could not start at {self.address}: {error}"
            ) from None

    def wait(self, timeout_s: float | None = None) -> bool:
        """Wait until every federate has left. False if the time ran out first."""
        if timeout_s is not None:
            return bool(helics.helicsBrokerWaitForDisconnect(self._broker, int(1000 * timeout_s)))
        while not self.wait(0.25):  # in slices, because signals cannot interrupt HELICS
            pass
        return True

    def check(self) -> None:
        """After the `wait`: raise if the federation did not end in order."""
        status = answer(helics.helicsQueryBrokerExecute, self._broker, "broker", "status")
        if isinstance(status, dict) and status.get("state") == "error":
            raise FederationError(
                f"The federation at {self.address} broke up: a federate was killed, froze or"
                " reported an error. Look at the federates' logs."
            )

    def close(self) -> None:
        closing = threading.Thread(
            target=helics.helicsBrokerDisconnect, args=(self._broker,), daemon=True
        )
        closing.start()
        closing.join(LEAVE_S)
        self._claim.close()
