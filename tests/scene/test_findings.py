"""Findings are data, their text comes from their figures, and the docs list every one."""

import json
import re
from collections import Counter

import numpy as np
import pytest

from docs.make_findings import PAGE, all_kinds, page
from gasfm_cli import ReconstructionError
from gasfm_cli.scene import FindingKind, NoModelError, Severity
from tests.scenes import ROOT

WEAK = FindingKind("weak", Severity.WARNING, "{count:view/views} hang on {names:list}.", "Add {count:,} photos.")


def test_the_docs_page_is_whole_and_current():
    assert PAGE.read_text(encoding="utf-8") == page(), "run python docs/make_findings.py"


def test_every_kind_has_its_own_code_a_cause_and_a_remedy():
    kinds = all_kinds()
    assert [code for code, count in Counter(kind.code for kind in kinds).items() if count > 1] == []
    assert [kind.code for kind in kinds if not re.fullmatch("[a-z0-9]+(-[a-z0-9]+)*", kind.code)] == []
    assert [kind.code for kind in kinds if not (kind.cause and kind.remedy)] == []


def test_kinds_are_declared_only_where_the_page_looks_for_them():
    declaring = [path for path in (ROOT / "gasfm_cli").rglob("*.py") if "FindingKind(" in path.read_text("utf-8")]
    assert {path.name for path in declaring} == {"findings.py"}


@pytest.mark.parametrize(
    ("count", "names", "message"),
    [
        (1, ["a"], "1 view hang on a. Add 1 photos."),
        (1200, list("abcde"), "1,200 views hang on a, b, c and 2 more. Add 1,200 photos."),
        (2, ["{count}"], "2 views hang on {count}. Add 2 photos."),
    ],
)
def test_message_is_made_from_the_figures(count, names, message):
    assert WEAK(count=count, names=names).message == message


def test_numpy_figures_become_plain_ones():
    finding = WEAK(np.array([3, 4]), count=np.int64(2), names=np.array(["a"]))
    assert json.dumps([finding.views, finding.figures]) == '[[3, 4], {"count": 2, "names": ["a"]}]'


def test_refusal_is_a_reconstruction_error_that_keeps_its_finding():
    with pytest.raises(ReconstructionError, match="2 views hang on a") as caught:
        raise NoModelError(WEAK(count=2, names=["a"]))
    assert caught.value.finding.code == "weak"
