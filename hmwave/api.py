"""The public `Study`: the wave manager, with the report that is drawn from it."""

from hmwave.study import study


class Study(study.Study):
    __doc__ = study.Study.__doc__
