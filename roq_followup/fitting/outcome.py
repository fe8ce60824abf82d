from .records import FORMAT_VERSION as FORMAT_VERSION
