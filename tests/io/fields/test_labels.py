"""Tables that hold text beside their numbers: notes, labels and rows of units."""

import pytest

from msfem_dolfinx import InputError, read_field, read_schedule

pytestmark = pytest.mark.filterwarnings("error::msfem_dolfinx.AccuracyWarning")


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "table.csv").write_text(text, encoding="utf-8")
        return tmp_path / "table.csv"

    return save


@pytest.mark.parametrize(
    "text",
    [
        "t,q,note\n0,1.5,start\n5,2,on\n10,3,\n",
        "t,q,who,note\n0,1.5,me,start\n5,2,,\n10,3,,\n",
        "t;q;note\n0;1,5;pump no. 2\n5;2;on, at last\n10;3;off\n",
        't,note,q\n0,"a;b",1.5\n5,"well #2",2\n10,"26 ℃, 57 µm",3\n',
        't,note,q\n0,"first line\nsecond line",1.5\n5,on,2\n10,off,3\n',
        't,note,q\n0,5" pipe,1.5\n5,on,2\n10,7" pipe,3\n',
        't note q\n0 "full rate" 1.5\n5 on 2\n10 off 3\n',
        "t\tnote\tq\n0\tfull rate\t1.5\n5\t\t2\n10\toff\t3\n",
        'p,"t\n(s)","q\n(l/s)"\n7,0,1.5\n8,5,2\n9,10,3\n',
        "rate,time (s)\nl/s,s\n1.5,0\n2,5\n3,10\n",
        "id,time_s,q\n1,0,1.5\n2,5,2\n3,10,3\n",
        "id,time （s）,q （l/s）\n1,0,１．５\n2,5,2\n3,10,3\n",
    ],
)
def test_text_in_a_schedule_changes_no_number(saved, text):
    table = read_schedule(saved(text), name="q")
    assert (list(table.t), list(table.values)) == ([0, 5, 10], [1.5, 2, 3])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('t,q,note\n0,"1,500","on, full"\n10,2,off\n', "line 2: '1,500' may have a decimal comma"),
        ('t,q,note\n0,1,"a\nb"\n10,"about 2.5",c\n', "line 4, entry 2: 'about 2.5' is not"),
        ("t\tq\tp\n0\t\t1.5\n10\t7\t2\n", "line 2, entry 2: the value is missing"),
    ],
)
def test_text_settles_no_doubt_and_hides_no_fault(saved, text, message):
    with pytest.raises(InputError, match=message):
        read_schedule(saved(text), name="q")


@pytest.mark.parametrize(
    "text",
    [
        "x,y,k,note\n0,0,1,a\n1,0,2,b\n0,1,3,\n1,1,4,\n",
        'x,y,k,rock\n0,0,1,"fine\nsand"\n1,0,2,clay\n0,1,3,clay\n1,1,4,clay\n',
        "x,y,k\nm,m,mD\n0,0,1\n1,0,2\n0,1,3\n1,1,4\n",
    ],
)
def test_no_row_of_points_is_lost(saved, text):
    assert read_field(saved(text), column=2, from_file=True).values.tolist() == [[1, 2], [3, 4]]
