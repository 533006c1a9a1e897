"""A long run: ``python -m tests.generated 2000``, or ``... 2000 3000`` for a range of seeds."""

import gc
import sys
import traceback
from collections import Counter

from tests.generated.holding import hold

gc.freeze()  # or the collector would keep walking all of PyTensor
gc.set_threshold(50_000)
done, failed = Counter(), []
for seed in range(*map(int, sys.argv[1:])):
    try:
        done += hold(seed)
    except Exception:
        failed.append(seed)
        print(f"Seed {seed}: {traceback.format_exc(-3)}", flush=True)
print(*(f"{count:6,} {what}" for what, count in done.items()), sep="\n")
print(f"Failed: {failed or 'none'}")
sys.exit(bool(failed))
