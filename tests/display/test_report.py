import html
import re
import shutil

import numpy as np
import pandas as pd
import pytest

from sklearn_shrinkpolicy import (
    CESPolicy,
    EWMPolicy,
    GroupEffects,
    HierarchicalPolicy,
    JamesSteinPolicy,
    MultiArmPolicy,
    PoolingPolicy,
    SegmentPolicy,
    ShrinkagePolicy,
    load_policy,
    save_policy,
)
from sklearn_shrinkpolicy.datasets import load_jtpa
from sklearn_shrinkpolicy.display import write_report
from sklearn_shrinkpolicy.exceptions import FewRowsWarning, KappaWarning
from tests.helpers import ignoring, rows, trial, xy


@pytest.fixture
def read(tmp_path):
    def text_of(policy, **options):
        write_report(policy, tmp_path / "report.html", **options)
        page = (tmp_path / "report.html").read_text("utf-8")
        page = re.sub(r"<(style|svg)\b.*?</\1>", "", page, flags=re.DOTALL)
        return " ".join(html.unescape(re.sub("<[^>]+>", " ", page)).split())

    return text_of


def test_the_jtpa_report_gives_the_papers_decisions_and_worst_case(jtpa, read):
    text = read(jtpa)
    assert "Treat 20 of 24 groups" in text
    assert "Do not treat: 4 groups female, married=False, worked_le_12=False, other" in text
    ours, ces, pooling = map(
        float, re.search(r"This policy (\S+) .*?\(CES\) (\S+) Pooling (\S+)", text).groups()
    )
    assert 174.65 <= ours <= 175 < min(ces, pooling)
    assert "15 of the 24 decisions are the same" in text


def test_the_verdict_comes_first_and_matches_a_hand_calculation(read):
    # a quarter gain 4 and the rest lose 2: 1 over treating no one, 1.5 over treating everyone
    effects = GroupEffects.from_estimates([5, -1], [0.1, 0.1], shares=[0.25, 0.75])
    verdict = r"Evidence Targeting beats .* Over no one About (\S+) per person, and at least (\S+) "
    found = re.search(verdict, read(CESPolicy(cost=1).fit_effects(effects)))
    assert float(found[1]) == pytest.approx(1)
    assert float(found[2]) == pytest.approx(1 - 1.645 * 0.025 * (5 / 4) ** 0.5, abs=0.01)


def test_noise_gets_no_gain_in_the_report(read):
    jtpa, rng = load_jtpa(), np.random.default_rng(0)
    noise = GroupEffects.from_estimates(rng.normal(0, jtpa.std_error), jtpa.std_error)
    assert "do not show that targeting beats" in read(CESPolicy().fit_effects(noise))


@ignoring(FewRowsWarning)
def test_groups_with_few_purchases_are_named(hillstrom, read):
    data = hillstrom.query("treatment != 'Womens E-Mail'")
    by = ["history_segment", "channel"]
    buyers = (data["spend"] > 0).groupby([data[name] for name in (*by, "treatment")]).sum()
    policy = ShrinkagePolicy(0.5, control="No E-Mail")
    text = read(policy.fit(data[by], data["spend"], data["treatment"]))
    few = (buyers.unstack().min(axis=1) < 5).sum()
    assert re.search(f"fewer than 5 events .*? in {few} groups", text)
    assert "but this bound is not reliable here" in text


def test_the_report_says_which_mean_kappa_is_about(read):
    effects = GroupEffects.from_estimates([1, 0, np.nan], 1)
    text = read(ShrinkagePolicy(0.2).fit_effects(effects))
    assert "counting only the groups that have an estimate" in text


@pytest.mark.parametrize(
    "policy",
    [
        ShrinkagePolicy(),
        CESPolicy(),
        PoolingPolicy(location="regression"),
        JamesSteinPolicy(),
        EWMPolicy(ShrinkagePolicy(0.1), ignore=["age"], monotone={"site": ["a", "b"]}, budget=0.5),
        MultiArmPolicy(ShrinkagePolicy(0.1)),
    ],
    ids=repr,
)
@ignoring(KappaWarning)
def test_no_limit_is_shown_where_none_is_proved(policy, read):
    text = read(policy.fit(*xy(trial())))
    assert "No bound on the loss" in text
    assert "Regret at most" not in text


@ignoring(KappaWarning)
@pytest.mark.parametrize(
    "options",
    [{"method": "refined"}, {"method": "linear"}, {"location": "regression"}, {"randomization": 1}],
    ids=repr,
)
@pytest.mark.slow
def test_a_saved_policy_gives_the_same_report(options, read, tmp_path):
    policy = ShrinkagePolicy(0.05, **options).fit(*xy(trial()))
    save_policy(policy, tmp_path / "policy.json")
    text = read(policy)
    assert "Regret at most" in text
    assert read(load_policy(tmp_path / "policy.json")) == text


@ignoring(FewRowsWarning)
def test_thin_groups_are_named(read):
    many = list(range(12))
    data = rows({"full": (many, many), "thin": (many, [1, 2]), "lone": (many, [])})
    section = read(ShrinkagePolicy(1).fit(*data)).split("Groups with too little data")[1]
    assert re.search(
        "No estimate exists for 1 group.* lone An arm has fewer .* thin The est", section
    )
    assert "full" not in section


def test_the_hierarchical_report_separates_sure_decisions_from_close_calls(read):
    effects = GroupEffects.from_estimates([9, 0.1, -9], 1, groups=["high", "unclear", "low"])
    text = read(HierarchicalPolicy(safeguard=0).fit_effects(effects))
    assert "likely to be right: 2 groups high low Close calls: 1 group unclear" in text
    assert "is at most 0.17 per person" in text


def test_long_lists_are_cut_and_say_so(read):
    rng = np.random.default_rng(0)
    effects = GroupEffects.from_estimates(rng.normal(size=2500), rng.uniform(1, 2, 2500))
    assert "The 1,000 largest groups" in read(ShrinkagePolicy(0.3).fit_effects(effects))


def test_labels_and_titles_are_escaped(awkward, labels, read):
    text = read(awkward, title="<i>T</i>", outcome="<u>y</u>")
    assert all(label in text for label in [*labels, "<i>T</i>", "<u>y</u>"])


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    quiet = ["background-networking", "component-update", "sync", "quic", "gpu"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=[f"--disable-{name}" for name in quiet]
        )


@pytest.mark.browser
@pytest.mark.parametrize(("width", "media"), [(320, "screen"), (1280, "screen"), (700, "print")])
def test_in_chromium_labels_are_text_and_nothing_overflows(
    browser, awkward, labels, tmp_path, width, media
):
    path, requests, errors = tmp_path / "report.html", [], []
    write_report(awkward, path)
    page = browser.new_page(viewport={"width": width, "height": 800}, offline=True)
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: errors.append(message.text))
    page.emulate_media(media=media)
    page.goto(path.as_uri())

    assert (requests, errors) == ([path.as_uri()], [])
    assert page.title() == "Whom to treat"
    assert page.locator("b, script").count() == 0
    if media == "screen":  # in print, the folded parts open by themselves
        page.locator("details").evaluate_all("all => all.forEach(e => e.open = true)")
    assert sorted(page.locator(".effects tbody th").all_inner_texts()) == sorted(labels)
    assert set(labels[:-1]) <= set(page.locator("svg text").all_text_contents())
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    boxes = page.locator("svg text").evaluate_all("all => all.map(e => e.getBoundingClientRect())")
    assert min(box["height"] for box in boxes) >= 8
    assert all(box["left"] >= 0 and box["right"] <= width for box in boxes)


@pytest.mark.browser
def test_in_chromium_the_segments_page_fits_a_phone(browser, labels, tmp_path):
    rng = np.random.default_rng(0)
    level, arm = rng.integers(len(labels), size=600), rng.integers(2, size=600)
    rows = pd.DataFrame({labels[5]: np.take(labels, level)}), rng.normal(arm * (level - 3)), arm
    write_report(SegmentPolicy().fit(*rows), tmp_path / "r.html", *rows)
    page = browser.new_page(viewport={"width": 320, "height": 800}, offline=True)
    page.goto((tmp_path / "r.html").as_uri())
    assert (page.title(), page.locator("b, script").count()) == ("Whom to treat", 0)
    assert page.evaluate("document.documentElement.scrollWidth") <= 320


@pytest.mark.parametrize(("kappa", "rejected"), [(1, True), (10, False)])
@ignoring(KappaWarning)
def test_a_kappa_that_the_data_reject_is_flagged(kappa, rejected, read):
    effects = GroupEffects.from_estimates([10, -10], 0.1)
    assert ("data contradict" in read(ShrinkagePolicy(kappa).fit_effects(effects))) == rejected
