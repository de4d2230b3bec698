import io

from matplotlib.image import imread

from netlmi.core import plotting


def test_figure_has_png_representation_for_notebooks():
    with plotting.open_axes(None) as (figure, axes):
        axes.plot([0, 1])
    image = imread(io.BytesIO(figure._repr_png_()))
    assert image.shape[:2] == (400, 640) and image.std() > 0
