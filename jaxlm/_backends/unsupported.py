"""How the native back end declines a program."""


class Unsupported(Exception):
    """The native back end can't compile a program. The message names what it met."""


class NewerJax(Unsupported):
    """What it met is newer than jaxlm."""
