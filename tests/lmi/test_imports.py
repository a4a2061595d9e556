import ast
import graphlib
from pathlib import Path

from sparsefir import lmi


def test_the_layer_has_no_import_cycle_even_inside_functions():
    root, graph = Path(lmi.__file__).parent, {}
    for path in root.rglob("*.py"):
        parts = "sparsefir", "lmi", *path.relative_to(root).with_suffix("").parts
        graph[".".join(parts).removesuffix(".__init__")] = path
    for module, path in graph.items():
        graph[module] = needed = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("sparsefir.lmi"):
                names = {f"{node.module}.{each.name}" for each in node.names}
                needed.update(names & graph.keys() or [node.module])
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(graph)
