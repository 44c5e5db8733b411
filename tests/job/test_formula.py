import pytest

from sleepbatch.errors import UsageError
from sleepbatch.job.formula import parse_formula
from sleepbatch.job.loading import load_job
from sleepbatch.job.overrides import parse_override


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("y ~ arm * visit + site", "y ~ arm + visit + site + arm:visit"),
        ("y~(a+b)*c + b:c + (1 | subject) + 1", "y ~ a + b + c + a:c + b:c"),
        ("log(y+1) ~ ns(age, df=4) + C(site, 'B') + x / 10", "log(y + 1) ~ spline(age) + site + x / 10"),
        ("(ahi >= 7.5) ~ `BMI (kg/m2)` + class + 群 + 2nd", "ahi >= 7.5 ~ BMI (kg/m2) + class + 群 + 2nd"),
    ],
)
def test_a_formula_is_expanded(text, expected):
    formula = parse_formula(text)
    assert (
        f"{formula.outcome} ~ " + " + ".join(":".join(map(str, term)) for term in formula.terms) == expected
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y ~ open('file')", 'no function "open"'),
        ("y ~ np.log(x)", 'no function "np.log". Choose from: factor, log'),
        ("y ~ log(len(x))", "was expected"),
        ("y ~ x - 1", "was expected"),
        ("y ~ age^2", "spline"),
        ("y ~ arm:visit", r"Write arm \* visit"),
        ("y ~ 1", "no term"),
        ("y", '"~" was expected'),
        ("y ~ spline(age, 40)", "2 to 8"),
        ("y ~ " + "(" * 500, "too long"),
        ("y ~ a*b*c*d*e*f*g*h", "more than 64"),
    ],
)
def test_anything_else_is_refused_when_the_job_is_read(text, message):
    with pytest.raises(UsageError, match=message):
        load_job(None, {"models": [text]})


@pytest.mark.parametrize(
    ("short", "whole"),
    [
        ("group_by=arm,visit", 'group_by=["arm", "visit"]'),
        ("factors=site, 007", 'factors=["site", "007"]'),
        ("models=y ~ spline(age, 4), z ~ factor(a, b)", 'models=["y ~ spline(age, 4)", "z ~ factor(a, b)"]'),
        ("experiment.features=eeg_*,eog_*", 'experiment.features=["eeg_*", "eog_*"]'),
        ("sweep.folds=3,5", "sweep.folds=[3, 5]"),
        ("tune.num_leaves=7,15", "tune.num_leaves=[7, 15]"),
        ("features.0.windows=10,30", "features.0.windows=[10, 30]"),
        ("features.0.windows=10", "features.0.windows=[10]"),
        ("features.0.compute=std,iqr", 'features.0.compute=["std", "iqr"]'),
        ("channels.eeg.prefer=C3,C4", 'channels.eeg.prefer=["C3", "C4"]'),
        ("channels.eeg.valid=-5,5", "channels.eeg.valid=[-5, 5]"),
        ("plugins=a.py,b.py", 'plugins=["a.py", "b.py"]'),
        ("measure.stages=N2,R", 'measure.stages=["N2", "R"]'),
        ("outcomes=", "outcomes=[]"),
    ],
)
def test_every_list_can_be_written_with_commas(short, whole):
    assert load_job(None, dict([parse_override(short)])) == load_job(None, dict([parse_override(whole)]))
