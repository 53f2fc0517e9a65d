"""Compile one C file with BCC and print its function's instructions.

This runs as a process of its own, so that LLVM's 100 MB do not stay in a daemon. It imports
nothing of ours, to start fast. Arguments: BCC's folder, the file, the function, compiler flags.
"""

import importlib.util
import sys
from pathlib import Path


def main(bcc_folder: str, source: str, function: str, *flags: str) -> None:
    # Import this one package: the rest of the system's packages may not suit this interpreter.
    spec = importlib.util.spec_from_file_location("bcc", Path(bcc_folder, "__init__.py"))
    assert spec is not None and spec.loader is not None
    sys.modules["bcc"] = bcc = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(bcc)
    module = bcc.BPF(text=Path(source).read_bytes(), cflags=list(flags))
    sys.stdout.buffer.write(module.dump_func(function.encode()))


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except Exception as error:  # BCC raises plain Exception.
        sys.exit(f"error: {error}")
