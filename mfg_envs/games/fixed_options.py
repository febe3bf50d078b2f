"""Built-in games refuse changes to options that could no longer take effect."""


class FixedOptions:
    """A mixin that forbids setting the options in `_fixed`, which only the constructor reads."""

    _fixed: tuple[str, ...] = ()

    def __setattr__(self, name: str, value: object) -> None:
        if name in self._fixed:
            raise AttributeError(f"{name} cannot be changed: call make_game with {name}=...")
        super().__setattr__(name, value)
