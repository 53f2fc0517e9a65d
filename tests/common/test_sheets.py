from hypothesis import given
from hypothesis import strategies as st

from recipe_common.sheets import parse_sheet

TABLE = [["a", "b", "c"], ["1", "", ""], ["2", "0.5", ""], ["3", "", "7"]]


@given(st.lists(st.integers(0, 3), max_size=4), st.sampled_from(",;\t"), st.booleans(), st.booleans())
def test_empty_columns_change_nothing(places, delimiter, has_header, has_title):
    lines = [list(cells) for cells in TABLE[not has_header :]]
    for place in places:
        for cells in lines:
            cells.insert(place, "")
    text = "A title\n" * has_title + "\n".join(delimiter.join(cells) for cells in lines)
    sheet = parse_sheet(text, ["a", "b", "c"])
    assert [row.values for row in sheet.rows] == [[1], [2, 0.5], [3, 0, 7]]
    assert sheet.header == ["a", "b", "c"] or not has_header


def test_a_named_column_of_blanks_is_zeros():
    assert parse_sheet("a,b,c\n1,,2\n3,,4\n", ["a", "b", "c"]).rows[1].values == [3, 0, 4]
