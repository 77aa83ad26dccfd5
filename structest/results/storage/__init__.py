"""A fit on disk: result.json, and Parquet files for its tables. Nothing is pickled."""

from structest.results.storage.folder import (
    RESULT_FILE,
    read_estimates,
    read_fit,
    result_files,
    write_fit,
)

__all__ = ["RESULT_FILE", "read_estimates", "read_fit", "result_files", "write_fit"]
