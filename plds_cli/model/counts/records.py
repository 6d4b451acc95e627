from dataclasses import dataclass


@dataclass(frozen=True)
class CountModel:
    link: str
