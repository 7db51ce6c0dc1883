"""How the native back end declines a program."""

import jax


class Unsupported(Exception):
    """The native back end can't compile a program. The message names what it met."""

    def warning(self) -> str | None:
        """The cause and the remedy, if the user wouldn't expect to lose the kernel."""
        return None


class NewerJax(Unsupported):
    """What it met is newer than jaxlm."""

    def warning(self) -> str:
        return (
            f"JAX {jax.__version__} is newer than its native kernel: {self}. Upgrade jaxlm, or "
            "install an older JAX"
        )


class FailedProbe(Unsupported):
    """A process that tried some kernels on this platform didn't succeed."""

    def warning(self) -> str:
        return f"{self}. Please report it. JAXLM_BACKEND=native uses the kernel without a trial"
