"""What a folder would hold if its writer were killed just before any one of its renames."""

import os
import shutil
from contextlib import contextmanager
from unittest import mock


@contextmanager
def states_at_each_rename(folder, store):
    """Gives a list that gains a copy of `folder` at each rename in it. In a copy, the writer seems to have died."""
    states = []

    def copying(rename):
        def renamed(source, destination):
            if folder in type(folder)(source).resolve().parents:
                ignored = shutil.ignore_patterns("lock", ".lfbp-lock")  # Windows cannot read them while held
                states.append(shutil.copytree(folder, store / str(len(states)) / folder.name, ignore=ignored))
                for owner in states[-1].rglob(".owner"):
                    owner.write_text("-1e9 -1e9")
            rename(source, destination)

        return renamed

    with mock.patch("os.rename", copying(os.rename)), mock.patch("os.replace", copying(os.replace)):
        yield states
