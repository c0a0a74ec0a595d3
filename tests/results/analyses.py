"""Venables and Ripley's data, with R's answers from make_fixture.R."""

import json
from pathlib import Path

import pandas as pd

R = json.loads(Path(__file__).with_name("from_r.json").read_text())
BUDWORM, BIRTHWT, QUINE, PANEL, LEUK = (pd.DataFrame(case["data"]) for case in R.values())
WIDE = "low ~ age * ftv + log(lwt) + race + smoke * ui"
