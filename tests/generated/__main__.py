"""A long run: ``python -m tests.generated 2000``, or ``... 2000 3000`` for a range of seeds.

``python -m tests.generated discrete 1000`` runs models with discrete variables.
"""

import gc
import sys
import traceback
from collections import Counter

from tests.generated.discrete import DiscreteTrial
from tests.generated.holding import Trial, hold

gc.freeze()  # or the collector would keep walking all of PyTensor
gc.set_threshold(50_000)
done, failed = Counter(), []
trial_class = DiscreteTrial if "discrete" in sys.argv else Trial
for seed in range(*(int(x) for x in sys.argv[1:] if x != "discrete")):
    try:
        done += hold(seed, trial_class)
    except Exception:
        failed.append(seed)
        print(f"Seed {seed}: {traceback.format_exc(-3)}", flush=True)
print(*(f"{count:6,} {what}" for what, count in done.items()), sep="\n")
print(f"Failed: {failed or 'none'}")
sys.exit(bool(failed))
