from graphlib import TopologicalSorter

import pytest


def test_no_module_imports_itself_through_others():
    """Imports inside functions and for type checking count too."""
    graph = pytest.importorskip("grimp").build_graph("deepdecs_ros", "deepdecs", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert len(list(TopologicalSorter(imports).static_order())) == len(imports)
