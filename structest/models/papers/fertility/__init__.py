"""The life-cycle fertility model with HIV beliefs of Shapira (2013)."""
