import csv

import pytest

from dctm_torch.io.keypoints import read_keypoints
from dctm_torch.io.tables import write_table


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "x,y\n10.5,20\n3,4.25\n",
        "10.5,20\r\n3,4.25",
        "X;Y\r\n10,5;20\r\n;\r\n3;4,25\r\n",
        "10,5;20\n3;4,25\n",
        'x,y\r"10,5",20\r3,"4,25"\r',
        "sep=;\nx;y\n10,5;20\n3;4,25\n",
        "Points, café\n\nY (px)\tX (px)\n20\t10.5\n4.25\t3\n",
        "Points\n, x , y ,\n, 10.5 , 2e1 ,\n,3,4.25,\n",
        "10.5 20\n3 4.25\n",
        "id,x,y\n1,10.5,20\n2,3,4.25\n",
        "nose,10.5,20\neye,3,4.25\n",
    ],
)
def test_keypoints_as_spreadsheets_save_them(tmp_path, text, encoding):
    (path := tmp_path / "points.csv").write_bytes(text.encode(encoding))
    assert read_keypoints(path).points.tolist() == [[10.5, 20], [3, 4.25]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rows"),
        ("x,y\n", "no keypoints"),
        ("x,y\n1,2\n3,oops\n", "line 3: 'oops' is not a number"),
        ("x,y\n1,2\n3\n", "line 3: '' is not a number"),
        ("x,y\n1,nan\n", "line 2: 'nan' is not a number"),
        ("x,y\n10,5,20\n", "line 2: more cells"),
        ("1,2,3\n4,5,6\n", "name them x and y"),
        ("row,col\n1,2\n", "name them x and y"),
        ('x,y\n"1,234",2.5\n', "line 2: '1,234' may have a thousands separator"),
        ("x;y\n1.234;2,5\n", "line 2: '1.234' may have a thousands separator"),
        ("PK\x03\x04", "a workbook"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_refused_with_its_line(tmp_path, text, message):
    (path := tmp_path / "points.csv").write_text(text)
    with pytest.raises(ValueError, match=rf"points\.csv.*{message}"):
        read_keypoints(path)


def test_a_guessed_code_page_is_announced(tmp_path, caplog):
    (path := tmp_path / "points.csv").write_bytes("œil,1,2\n".encode("cp1252"))
    assert read_keypoints(path).names == ["œil"]
    assert "read as Windows-1252" in caplog.text


def test_written_names_stay_text_and_numbers_stay_numbers(tmp_path):
    write_table(path := tmp_path / "a.csv", [["=1+1.png", "-a.png", "@a", "007", "1-2", 'é "a",b.png', -1.5]])
    [row] = csv.reader(path.read_text("utf-8-sig").splitlines())
    assert row == ["'=1+1.png", "'-a.png", "'@a", "'007", "'1-2", 'é "a",b.png', "-1.5"]
