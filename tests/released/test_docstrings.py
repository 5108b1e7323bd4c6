"""Every public function and method documents its arguments and its result, in numpydoc."""

import inspect

import pytest
from numpydoc.docscrape import NumpyDocString

from tests.released.surface import public_callables

PUBLIC = {
    name: member
    for name, member in public_callables().items()
    if not (inspect.isclass(member) and issubclass(member, Exception))
}


@pytest.mark.parametrize("name", PUBLIC)
def test_arguments_and_result_are_documented(name):
    signature, parsed = inspect.signature(PUBLIC[name]), NumpyDocString(PUBLIC[name].__doc__)
    described = [entry.name for entry in parsed["Parameters"] if entry.desc]
    documented = [word.strip("* ") for names in described for word in names.split(",")]
    assert documented == [argument for argument in signature.parameters if argument != "self"]
    if signature.return_annotation not in (None, signature.empty):
        assert parsed["Returns"]
