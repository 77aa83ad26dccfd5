import pytest

from structest.core.status import RowStatus, Status


@pytest.mark.parametrize(
    ("row", "words"),
    [
        (RowStatus(), ""),
        (RowStatus(Status.NOT_IDENTIFIED, Status.NOT_IDENTIFIED), "not identified"),
        (
            RowStatus(Status.FROM_PRIOR, Status.NOT_IDENTIFIED, (Status.RESPONSE_FROM_FORM,)),
            "level rests on the prior; difference not identified; "
            "behavioural part rests on functional form alone",
        ),
        (
            RowStatus(marks=(Status.REJECTED,), misfit="level; not identified"),
            "the data reject the model in level; not identified",
        ),
    ],
)
def test_flags_make_the_words_of_the_manual_and_are_read_back(row, words):
    assert row.words() == words and RowStatus.read(words) == row


def test_an_empty_cell_of_a_file_has_no_flags():
    assert RowStatus.read(float("nan")) == RowStatus()
