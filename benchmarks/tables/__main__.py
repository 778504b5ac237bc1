import shutil
import sys
from pathlib import Path

from benchmarks.tables import PAGES, filled
from benchmarks.tables.recorded import RECORDED

for name in sys.argv[1:]:
    shutil.copy(Path("results") / f"{name}.json", RECORDED)
for page in PAGES:
    page.write_text(filled(page.read_text()))
