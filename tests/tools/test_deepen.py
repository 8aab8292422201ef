import pytest
import torch

from benchmarks.systems.checkpoints import SHIPPED, Checkpoint
from benchmarks.systems.recipe import resolve
from tools.deepen import main

SHALLOW = SHIPPED / "floss-fast.safetensors"


def test_the_deepened_cpu_checkpoint_fits_the_long_scale_and_keeps_its_past(tmp_path):
    main([str(SHALLOW), str(tmp_path / "deep.safetensors")])
    shallow, deep = Checkpoint.open(SHALLOW), Checkpoint.open(tmp_path / "deep.safetensors")
    deep.load(resolve("floss-fast", scale="long"))
    assert (deep.training, deep.speakers) == (shallow.training, shallow.speakers)


def test_two_blocks_make_the_change_of_one_to_first_order(tmp_path):
    main([str(SHALLOW), str(tmp_path / "deep.safetensors")])
    one = Checkpoint.open(SHALLOW).load().trunk.layers[1:2]
    two = Checkpoint.open(tmp_path / "deep.safetensors").load().trunk.layers[2:4]
    # A layer normalises its input, so it changes large features by a small share.
    features = 1e3 * torch.randn(1, 4, 9, 64, generator=torch.Generator().manual_seed(0))
    with torch.no_grad():
        assert (two(features) - one(features)).norm() < 0.01 * (one(features) - features).norm()


@pytest.mark.parametrize(
    ("source", "out", "cause"),
    [("floss-3", "new", "its method is 'floss'"), ("floss-fast", "taken", "taken exists")],
)
def test_another_method_or_a_taken_name_is_refused(source, out, cause, tmp_path, capsys):
    (tmp_path / "taken").write_text("mine")
    with pytest.raises(SystemExit):
        main([str(SHIPPED / f"{source}.safetensors"), str(tmp_path / out)])
    assert cause in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
