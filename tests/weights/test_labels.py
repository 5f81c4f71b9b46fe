"""Labels match across spellings when that is unambiguous. Positions are read off the inputs."""

import numpy as np
import pandas as pd
import pytest

from spatialpanel.weights.labels import as_labels, label_key, match_labels


def match(wanted, known):
    return match_labels(as_labels(wanted), as_labels(known)).tolist()


@pytest.mark.parametrize(
    "spellings",
    [
        [1001, 1001.0, "01001", " 1001 ", "1001.0", np.int32(1001), "１００１"],
        ["New York", " new  york", "NEW\xa0YORK"],
        ["Köln", "Ko\u0308ln", "KÖLN"],
    ],
)
def test_spellings_of_one_entity_share_a_key(spellings):
    assert len({label_key(label) for label in spellings}) == 1


def test_different_entities_have_different_keys():
    labels = [1, 1.5, 10, -1, "1a", "a b", "ab", 2**60, 2**60 + 1]
    assert len({label_key(label) for label in labels}) == len(labels)


def test_matching_is_by_label_and_not_by_position():
    assert match(["01003", 1001.0], [1001, 1002, 1003]) == [2, 0]


def test_an_exact_match_wins_over_a_loose_one():
    assert match(["A", "a"], ["a", "A"]) == [1, 0]


def test_a_label_with_two_loose_matches_is_refused():
    with pytest.raises(ValueError, match="ambiguous.*'01', '001'"):
        match([1], ["01", "001"])


def test_two_spellings_of_one_entity_are_refused():
    with pytest.raises(ValueError, match="all match 'Ohio'"):
        match(["ohio", "OHIO"], ["Ohio", "Iowa"])


def test_an_unmatched_label_comes_with_its_nearest_candidate():
    with pytest.raises(ValueError, match=r"'Tennesse' \(nearest: 'Tennessee'\)"):
        match(["Texas", "Tennesse"], ["Tennessee", "Texas"])


def test_a_long_list_of_unmatched_labels_is_cut_short():
    with pytest.raises(ValueError, match="20 entities are missing.*and 12 more"):  # 8 are shown
        match(range(20), ["a"])


@pytest.mark.parametrize("dtype", ["category", "Int64", "int32[pyarrow]", object])
def test_labels_are_plain_values_whatever_held_them(dtype):
    assert as_labels(pd.Series([3, 1], dtype=dtype)).equals(pd.Index([3, 1]))


def test_one_string_is_not_a_sequence_of_labels():
    with pytest.raises(ValueError, match="one string"):
        as_labels("abc")
