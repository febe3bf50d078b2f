"""Built-in games refuse the changes that they could not follow."""


class FixedOptions:
    """The options in `_fixed` were used up in building the game. Its others are attributes."""

    _fixed: tuple[str, ...] = ()

    def __setattr__(self, name: str, value: object) -> None:
        if name in self._fixed:
            raise AttributeError(f"{name} cannot be changed: call make_game with {name}=...")
        super().__setattr__(name, value)
