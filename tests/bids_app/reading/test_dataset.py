"""The index of a data set."""

import gc
import weakref

from dwiplan.bids_app.reading.dataset import Dataset


def test_an_index_that_is_no_longer_used_is_freed(clean_run):
    """dwiplan-dicom makes one for each series of a day."""
    first = Dataset.open("raw", clean_run, ["01"])
    images = first.images("01", {})
    database = weakref.ref(first.layout.connection_manager)
    del first
    assert Dataset.open("raw", clean_run, ["01"]).images("01", {}) == images != []
    gc.collect()
    assert database() is None
