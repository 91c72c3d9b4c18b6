"""The library names its arguments in backticks. On the command line they are flags."""

import argparse
import re


def with_flags(message: str, options: argparse.Namespace) -> str:
    def flag(name: re.Match[str]) -> str:
        return f"--{name[1].replace('_', '-')}" if hasattr(options, name[1]) else name[0]

    return re.sub(r"`(\w+)`", flag, message)
