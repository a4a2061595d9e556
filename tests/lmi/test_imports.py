import ast
import graphlib
from pathlib import Path

from sparsefir import lmi


def test_the_layer_has_no_import_cycle_even_inside_functions():
    graph = {}
    for path in Path(lmi.__file__).parent.glob("_[a-z]*.py"):
        graph[path.stem] = needed = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("sparsefir.lmi"):
                inner = node.module.split(".")[2:]
                needed.update(inner or [each.name for each in node.names])
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(graph)
