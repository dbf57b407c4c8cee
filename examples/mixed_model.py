"""Test whether patients' normal-appearing tissue differs from controls', by a mixed model.

    python examples/mixed_model.py OUTPUT_DIR/group_regions.tsv [REGION]

It needs pandas and statsmodels, and the columns group and site in participants.tsv.
"""

import sys

import pandas as pd
import statsmodels.formula.api as smf

table = pd.read_csv(sys.argv[1], sep="\t")
region = sys.argv[2] if len(sys.argv) > 2 else "white matter"

# Each single level is one observation; "all" and spans such as C2-C5 would count them again.
rows = table.query("include == 'yes' and region == @region and quantity == 'fa'")
rows = rows[rows.level.str.fullmatch(r"[CTLS]\d+")]
# A scan without a lesion mask has only the tissue "all", and all of that appears normal.
scans = rows.groupby(["participant_id", "session_id"], dropna=False)
has_mask = scans.tissue.transform("nunique") > 1
rows = rows[(rows.tissue == "normal-appearing") | ~has_mask]

# Levels and visits of one person are not independent, so each person has an intercept, and so has
# each of their visits.
rows = rows.assign(fa=100 * rows["mean"])  # in hundredths, which suits the optimiser
model = smf.mixedlm(
    "fa ~ group + C(site) + level",
    rows.fillna({"session_id": "only"}),
    groups="participant_id",
    re_formula="1",
    vc_formula={"visit": "0 + C(session_id)"} if rows.session_id.nunique() > 1 else None,
)
print(model.fit().summary())
