import pickle
from dataclasses import dataclass
from xml.etree import ElementTree

from netlmi.core.summary import BulletList, Fields, Paragraph, SummaryMixin, Table


@dataclass(frozen=True, repr=False)
class Result(SummaryMixin):
    name: str

    def _iter_summary_blocks(self):
        yield Fields([("name", self.name), ("periods", 3)])
        yield Table(["sensor", "count"], [(self.name, 12)])
        yield Table(["empty"], [])
        yield Paragraph(self.name)
        yield BulletList("Assumptions:", [self.name])


def test_repr_aligns_values_and_omits_empty_blocks():
    expected = (
        "name     gps\nperiods  3\n\n"
        "sensor   count\n──────────────\ngps         12\n\n"
        "gps\n\nAssumptions:\n- gps"
    )
    assert repr(Result("gps")) == Result("gps").summary() == expected


def test_html_escapes_text_in_every_block():
    name = '<script>&"'
    root = ElementTree.fromstring(f"<div>{Result(name)._repr_html_()}</div>")
    assert list(root.itertext()).count(name) == 4


def test_summary_survives_pickling():
    summary = Result("gps").summary()
    assert pickle.loads(pickle.dumps(summary))._repr_html_() == summary._repr_html_()
