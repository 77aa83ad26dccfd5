"""Settings that choose between readings of a paper."""

from typing import Any, ClassVar

from structest.data.reader import TableModel


class ModelWithReadings(TableModel):
    """A model whose `_readings` enter its specification only where they are not the default.

    A checkpoint is known by its model's specification, so one made without them still resumes.
    """

    _readings: ClassVar[tuple[str, ...]] = ()

    def specification(self) -> dict[str, Any]:
        """The settings as plain data, from which the model can be built again.

        Returns:
            The model's name and settings.
        """
        fields = type(self).model_fields
        return {
            name: value
            for name, value in super().specification().items()
            if name not in self._readings or value != fields[name].default
        }
