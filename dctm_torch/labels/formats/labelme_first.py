"""The LabelMe files of release 0.1, which counted points from a pixel's centre, as LabelMe does not."""

from ..annotation import OUR_NAME
from ..format import Format
from ..marks import OUR_KEY
from ..source import LabelFile
from . import labelme


def recognises(file: LabelFile) -> bool:
    if not labelme.recognises(file):
        return False
    return OUR_NAME in str(file.json.get("description")) and OUR_KEY not in file.json


FORMAT = Format(name="labelme-first", title="LabelMe", recognises=recognises, read=labelme.read, rank=-1)
