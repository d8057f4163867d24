"""Every example in the README and the manual runs, and shows what the page says."""

import jax
import pytest

from .manual import PAGES, ROOT, agrees, examples, run

SLOW = "events", "expectations", "fitting", "gradients", "mcmc", "observing"


def _parameter(page):
    slow = page.stem in SLOW or page.parent.name == "recipes"
    name = page.relative_to(ROOT).as_posix()
    return pytest.param(page, id=name, marks=[pytest.mark.slow] * slow)


@pytest.mark.parametrize("page", map(_parameter, PAGES))
def test_examples_show_what_the_page_says(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Optax's Adam raises a float to the power of an integer array.
    promotion = "standard" if page.stem == "latent-sde" else "strict"
    with jax.numpy_dtype_promotion(promotion):
        for example, output, figure in run(page):
            shown = example.output or ""
            assert agrees(shown, output), f"Shown:\n{shown}\nPrinted:\n{output}"
            if example.figure:
                assert figure and example.figure.exists()


def test_each_guide_opens_with_an_example_and_its_output():
    guides = list((ROOT / "docs" / "guides").glob("*.md"))
    assert len(guides) > 10
    assert [x.name for x in guides if not examples(x)[0].output] == []


@pytest.mark.parametrize(
    "printed, same",
    [
        ("mean  0.26 of 4 paths, 3.0e-10", True),
        ("mean 0.27 of 4 paths, 3.0e-10", False),
        ("mean 0.25 of 5 paths, 3.0e-10", False),
        ("mean 0.25 of 4 paths, 3.0e-09", False),
        ("mean 0.25 of 4 steps, 3.0e-10", False),
        ("mean nan of 4 paths, 3.0e-10", False),
        ("", False),
    ],
)
def test_outputs_agree_up_to_rounding_alone(printed, same):
    assert agrees("mean 0.25 of 4 paths, 3.1e-10", printed) == same
