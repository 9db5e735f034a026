"""The LabelMe files of ours that count their points from a pixel's centre."""

from ...migrations.labelme import counts_from_centres
from ..format import Format
from ..source import LabelFile
from . import labelme


def recognises(file: LabelFile) -> bool:
    return labelme.recognises(file) and counts_from_centres(file.json)


FORMAT = Format(name="labelme-first", title="LabelMe", recognises=recognises, read=labelme.read, rank=-1)
