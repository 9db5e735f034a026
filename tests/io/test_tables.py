import csv

import pytest

from dctm_torch.io.pair_lists import read_pairs
from dctm_torch.io.tables import write_table
from dctm_torch.labels.keypoints import read_keypoints


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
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
        "# x y score\n1.05e+01 2.0e+01 9e-01\n3.0e+00 4.25e+00 9e-01\n",
        "# y x\n20 10.5\n4.25 3\n",
        "# y x\n20,10.5\n4.25,3\n",
        "# y,x\n20,10.5\n4.25,3\n",
        "# made on 3 May, with x and y in pixels\n10.5 20\n  3   4.25 \n",
        "x y\n10,5 20\n3 4,25\n",
        "```csv\nx,y\n(px),(px)\n10.5,20\n3,4.25\n```",
        "0,1,\n10.5,20\n3,4.25\n",
        ",0,1\n0,10.5,20\n1,3,4.25\n",
        "row,col\n20,10.5\n4.25,3\n",
        "index,axis-0,axis-1\n0,20,10.5\n1,4.25,3\n",
        "index,axis-0,axis-1,axis-2\n0,7,20,10.5\n1,7,4.25,3\n",
        " "
        ",Label,Area,X,Y,Slice\n1,a.tif,0,10.5,20,1\n2,a.tif,0,3,4.25,1\n3,Mean,0,6.75,12.1,1\n4,SD,0,1,1,0\n5,Min,0,3,4.25,1\n",
        "landmark,pos_y,pos_x\nnose,20,10.5\neye,4.25,3\nTotal,24.25,13.5\n",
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
        ("across,down\n1,2\n", "'across, down' are x and y"),
        ("# y, then x of each point\n1 2\n", "may mean y first"),
        ("x,y,x,y\n1,2,3,4\n", "several columns are headed x"),
        ("x (mm),y (mm)\n1,2\n", "in mm"),
        ("x,y\n0.25,0.5\n1,0\n", "look normalised"),
        ("image,x,y\na.png,1,2\nb.png,3,4\n", "labels 2 objects"),
        ("x,y\n1e99,2\n", "line 2: .*too large"),
        ('x,y\n"1,234",2.5\n', "line 2: '1,234' may have a thousands separator"),
        ("x;y\n1.234;2,5\n", "line 2: '1.234' may have a thousands separator"),
        ("PK\x03\x04", "a workbook"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_refused_with_its_line(tmp_path, text, message):
    (path := tmp_path / "points.csv").write_text(text)
    with pytest.raises(ValueError, match=rf"points\.csv.*{message}"):
        read_keypoints(path)


def test_written_names_stay_text_and_numbers_stay_numbers(tmp_path):
    write_table(path := tmp_path / "a.csv", [["=1+1.png", "-a.png", "@a", "007", "1-2", 'é "a",b.png', -1.5]])
    [row] = csv.reader(path.read_text("utf-8-sig").splitlines())
    assert row == ["'=1+1.png", "'-a.png", "'@a", "'007", "'1-2", 'é "a",b.png', "-1.5"]


@pytest.mark.parametrize(
    "text",
    [
        "image0,image1\na.png,b.png",
        "img2;img1\nb.png;a.png",
        "target_file,source_file\nb.png,a.png",
        "src,trg\na.png,b.png",
        ",0,1\n0,a.png,b.png",
        "# my pairs\n a.png   b.png\n",
        'from to\n"a.png" b.png',
    ],
)
def test_lists_of_pairs_under_their_usual_headers(tmp_path, text):
    (path := tmp_path / "pairs.txt").write_text(text)
    assert [pair.cells for pair in read_pairs(path)] == [("a.png", "b.png")]


@pytest.mark.parametrize("header", ["query,reference", "before,after", "source,note"])
def test_a_header_that_is_not_understood_is_shown_and_never_a_pair(tmp_path, header):
    (path := tmp_path / "pairs.csv").write_text(f"{header}\na.png,b.png")
    with pytest.raises(ValueError, match=rf"pairs\.csv, line 1: .*'{header.replace(',', ', ')}'"):
        read_pairs(path)


def test_a_list_gives_boxes_and_masks(tmp_path):
    rows = [
        "source,target,src_x0,src_y0,src_x1,src_y1,tgt_region",
        "a.png,b.png,1,2,3.5,4,m.png",
        'a.png,b.png,,,,,"5, 6, 7, 8"',
        "a.png,b.png,1,2,,,",
    ]
    (path := tmp_path / "pairs.csv").write_text("\n".join(rows))
    first, second, third = read_pairs(path)
    assert (first.regions, second.regions) == (((1, 2, 3.5, 4), tmp_path / "m.png"), (None, (5, 6, 7, 8)))
    assert "its box is wrong" in third.error
