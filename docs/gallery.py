"""Make the pictures of the gallery, the README and two pages: ``make gallery``.

It runs the demos that suit this Python's scalar type, or only those that are named, such as
``bracket``. The names ``faces`` and ``pictures`` stand for the code of those pages.
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

DOCS = Path(__file__).resolve().parent
DEMOS = DOCS.parent / "demos"
PAGES = "faces", "pictures"
WIDTH, WIDE = 720, 1430  # in pixels, for a picture of one panel and of two


def has_complex_scalars():
    """Asked of another process, since this one must not start MPI before its children do."""
    code = "import mpi4py.MPI, dolfinx; print(dolfinx.default_scalar_type)"
    return "complex" in subprocess.check_output([sys.executable, "-c", code], text=True)


def suitable_names():
    is_complex = has_complex_scalars()
    demos = sorted(DEMOS.glob("demo_*.py"))
    demos = [demo for demo in demos if ("needs a complex" in demo.read_text()) == is_complex]
    return [demo.stem.removeprefix("demo_") for demo in demos] + ([] if is_complex else [*PAGES])


def make(name, folder):
    """Run a demo or the page in a folder, and keep small copies of its pictures."""
    script, target = DEMOS / f"demo_{name}.py", DOCS / "images" / "gallery"
    if name in PAGES:
        blocks = re.findall(r"```python\n(.*?)```", (DOCS / f"{name}.md").read_text(), re.S)
        script, target = folder / "page.py", DOCS / "images"
        script.write_text("\n".join(blocks))
        (folder / "demos").symlink_to(DEMOS)
    subprocess.run([sys.executable, script], cwd=folder, check=True)
    target.mkdir(exist_ok=True)
    for path in folder.glob("output/*.png"):
        if name in PAGES and f"images/{path.stem}.jpg" not in (DOCS / f"{name}.md").read_text():
            continue
        picture = Image.open(path).convert("RGB")
        picture.thumbnail([WIDE if name in ("bracket", "faces") else WIDTH] * 2, Image.LANCZOS)
        picture.save(target / f"{path.stem}.jpg", quality=85, subsampling=0, optimize=True)


if __name__ == "__main__":
    for name in sys.argv[1:] or suitable_names():
        with tempfile.TemporaryDirectory() as folder:
            make(name, Path(folder))
