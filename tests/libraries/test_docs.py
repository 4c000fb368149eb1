import pytest

from tests.integration.test_docs import ROOT, examples, needs_the_libraries

EXAMPLES = list(filter(needs_the_libraries, examples(ROOT / "docs" / "integrations.md")))


@pytest.mark.libraries
@pytest.mark.parametrize(
    ("library", "shown"), [("neuralforecast", "NHITS-hi-80"), ("gluonts", "] [")]
)
def test_the_example_runs(library, shown, capsys):
    (example,) = (text for text in EXAMPLES if f"integrations.{library}" in text)
    exec(example, {})
    assert shown in capsys.readouterr().out
