#!/usr/bin/env python3
"""Writes packaging/copyright: the licences of all that is linked into the binary.

Usage: notices.py [--check]

The file is committed, so that a binary can be packaged on a machine without cargo or the sources.
"""

import json
import re
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
OUTPUT = ROOT / "packaging/copyright"
NOTICE_FILE = re.compile(r"licen[cs]e|copying|copyright|notice|unlicense", re.IGNORECASE)
# C and C++ libraries that a crate builds and links: the crate, the library, its licence and its files.
BUNDLED = [
    ("librocksdb-sys", "RocksDB", "Apache-2.0 AND BSD-3-Clause", ["rocksdb/LICENSE.Apache", "rocksdb/LICENSE.leveldb"]),
    ("lz4-sys", "LZ4", "BSD-2-Clause", ["liblz4/lib/LICENSE"]),
    ("libmimalloc-sys", "mimalloc (C library)", "MIT", ["c_src/mimalloc/*/LICENSE"]),
    ("ring", "Fiat Cryptography", "Apache-2.0", ["third_party/fiat/LICENSE"]),
]
HEADER = """\
The rdfs binary links the software that is listed here. Its notices follow the list.
The Apache License 2.0 is in /usr/share/common-licenses/Apache-2.0.
packaging/notices.py writes this file.

The Rust standard library: MIT OR Apache-2.0; The Rust Project Developers
RocksDB is Copyright (c) 2011-present, Facebook, Inc. It is used under the Apache License.
xxHash, in RocksDB and LZ4, is Copyright (C) Yann Collet, under the licence of LZ4.
"""


def cargo(*words: str) -> str:
    command = ["cargo", *words, "--locked"]
    return subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE, text=True).stdout


def without_apache(text: str) -> str:
    """Debian ships that licence, and a hundred copies would bury the other notices."""
    terms = r"Apache License\s+Version 2\.0, January 2004.*?END OF TERMS AND CONDITIONS"
    appendix = r"(\s+APPENDIX: How to apply.*?limitations under the License\.)?"
    return re.sub(terms + appendix, "", text, flags=re.DOTALL).strip()


def notices() -> str:
    # For one target, so that the file is the same on every machine.
    target = "x86_64-unknown-linux-gnu"
    tree = cargo("tree", "--package=rdfs", "--edges=normal,no-proc-macro", "--prefix=none", f"--target={target}")
    linked = {tuple(line.split()[:2]) for line in tree.splitlines()}
    packages = json.loads(cargo("metadata", "--format-version=1", f"--filter-platform={target}"))["packages"]
    lines: set[str] = set()
    texts: dict[str, str] = {}
    users: defaultdict[str, set[str]] = defaultdict(set)

    def add(name: str, terms: str, files: list[Path]) -> None:
        lines.add(f"{name}: {terms}")
        for file in files:
            if text := without_apache(file.read_text(errors="replace")):
                words = " ".join(text.split())
                texts.setdefault(words, text)
                users[words].add(name)

    for package in sorted(packages, key=lambda package: package["id"]):
        name, directory = package["name"], Path(package["manifest_path"]).parent
        if not package["source"] or (name, f"v{package['version']}") not in linked:
            continue
        authors = ", ".join(re.sub(r"\s*<.*>", "", author) for author in package["authors"])
        files = [file for file in sorted(directory.iterdir()) if file.is_file() and NOTICE_FILE.match(file.name)]
        add(name, "; ".join(filter(None, [package["license"], authors])), files)
        for crate, library, licence, patterns in BUNDLED:
            for pattern in patterns if crate == name else []:
                if not (files := sorted(directory.glob(pattern))):
                    sys.exit(f"error: {crate} has no {pattern} any more; update BUNDLED in {__file__}")
                add(library, licence, files)

    sections = sorted(f"{'=' * 78}\n{', '.join(sorted(users[words]))}\n\n{text}\n" for words, text in texts.items())
    return "\n".join([HEADER, *sorted(lines, key=str.lower), "", *sections])


def main() -> None:
    if sys.argv[1:] == []:
        OUTPUT.write_text(notices())
    elif sys.argv[1:] != ["--check"]:
        sys.exit(__doc__)
    elif OUTPUT.read_text() != notices():
        sys.exit("error: packaging/copyright does not match Cargo.lock\n  run packaging/notices.py")


if __name__ == "__main__":
    main()
