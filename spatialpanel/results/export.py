"""The path under which the API reference names the class of tables."""

from spatialpanel.reporting.export import PaperTable as PaperTable
