"""The scenario table about the agent's own port."""

from pydantic import Field, NonNegativeFloat

from ...federates.section import Section

DEFAULT_PORT = 9464


class Metrics(Section):
    """Where /metrics, the health checks and the live page are served, and how much is exported."""

    enabled: bool = True  # false: no port is opened; metrics.prom is still written
    host: str = Field("127.0.0.1", min_length=1)
    port: int | None = Field(None, ge=0, le=65535)  # 0: any; left out: 9464, or any if it is taken
    max_series: int = Field(200, ge=1, le=100_000)  # of slacks, the largest first
    linger_s: NonNegativeFloat = 120.0  # wall time for which a cleared slack still reads 0
