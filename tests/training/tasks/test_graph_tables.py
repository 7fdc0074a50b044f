"""Nodes and whole graphs from CSV files, and graph files in ordinary units."""

import csv

import numpy as np
import pytest
import torch

from torch_nemo.training import GraphData, load_model

NODES = ["fit", "--data.root=nodes.csv", "--data.edges=edges.csv", "--data.id=name", "--trainer.max_epochs=6"]
GRAPHS = [*NODES, "--data.group=molecule"]


def write(name, rows, delimiter=",", encoding="utf-8"):
    with open(name, "w", newline="", encoding=encoding) as file:
        csv.writer(file, delimiter=delimiter).writerows(rows)


@pytest.fixture
def people():
    """Pairs of friends. A person's class and worth follow the salary of the friend, not their own."""
    salary = np.random.default_rng(0).uniform(20_000, 80_000, 300).round()
    salary += 10_000 * np.sign(salary - 50_000)
    friend = salary[np.arange(300) ^ 1]
    nodes = [["name", "salary", "city", "circle", "worth"]]
    for k in range(300):
        circle = "" if k % 10 == 0 else ["poor", "rich"][int(friend[k] > 50_000)]
        nodes.append([f"p {k:03}", salary[k], ["Lima", "Oslo", "Pune"][k % 3], circle, friend[k] / 10])
    edges = [["from", "to"], *([f"p {k:03}", f"p {k + 1:03}"] for k in range(0, 300, 2))]
    write("nodes.csv", nodes), write("edges.csv", edges)
    return nodes, edges


def graphs(**options):
    options = {"edges": "edges.csv", "target": "circle", "ignore": "worth"} | options
    return GraphData("graph", "nodes.csv", **options).graphs


def test_nodes_are_classified_by_their_neighbours(people, run, predict, refusal):
    trained = run(*NODES, "--data.target=circle", "--data.ignore=worth")
    assert "(162 training, 54 validation, 54 test nodes)" in trained.out
    assert trained.summary["test_accuracy"] > 0.95
    assert run("test", "--ckpt_path=last").summary == trained.summary
    write("new.csv", [["salary", "name", "city"], [80_000, "007", "Lima"], [20_000, "7", "Oslo"]])
    write("new_edges.csv", [["7", "007"]])
    rows = predict("new.csv", "--data.edges=new_edges.csv")
    assert [list(row.items())[:2] for row in rows] == [
        [("name", "007"), ("label", "poor")],
        [("name", "7"), ("label", "rich")],
    ]
    assert "--data.edges" in refusal("predict", "--ckpt_path=last", "--input=new.csv")


def test_a_quantity_at_the_nodes(people, run, predict):
    assert (
        run(
            *NODES,
            "--data.target=worth",
            "--data.ignore=circle",
            "--model.layers.gamma=0.9",
            "--trainer.max_epochs=10",
        ).summary["test_rmse"]
        < 700
    )
    found = [float(row["prediction"]) for row in predict("nodes.csv", "--data.edges=edges.csv")]
    assert np.corrcoef(found, [row[-1] for row in people[0][1:]])[0, 1] > 0.95


def test_messy_files_give_the_same_graph_and_the_split_is_seeded(people):
    (nodes, edges), clean = people, graphs()
    assert not torch.equal(clean["test"].mask, graphs(split=1)["test"].mask)
    commas = [[str(cell).replace(".", ",") + " " for cell in row] for row in nodes]
    write("nodes.csv", [["Our people"], [], *commas], ";", "utf-16")
    write("edges.csv", [*(row[::-1] for row in edges[1:]), [], edges[1]], "\t", "utf-8-sig")
    torch.testing.assert_close(graphs(), clean)


@pytest.mark.parametrize(
    ("file", "row", "message"),
    [
        (
            "edges.csv",
            ["p 001", "nobody"],
            r"edges.csv, line 152, column 'to': the ID 'nobody' is not in .*nodes.csv",
        ),
        ("edges.csv", ["", "p 001"], "edges.csv, line 152, column 'from': the ID is missing"),
        (
            "nodes.csv",
            ["p 002", 1, "Lima", "", 1],
            "line 302, column 'name': the ID 'p 002' is repeated; line 4 has",
        ),
    ],
)
def test_a_wrong_id_is_named_with_its_line(people, file, row, message):
    write(file, [*people[file == "edges.csv"], row])
    with pytest.raises(ValueError, match=message):
        graphs()


def test_edges_that_do_not_start_with_their_ends_are_told_the_rule(people):
    write("edges.csv", [["link", *people[1][0]], *([f"L{k}", *row] for k, row in enumerate(people[1][1:]))])
    with pytest.raises(ValueError, match="first two columns of the edges must be the source and the target"):
        graphs()


def test_edges_carry_weights_and_attributes(people, run):
    nodes, edges = people
    write(
        "edges.csv",
        [["a", "b", "weight", "kind"], ["p 000", "p 001", 4, "kin"], ["p 002", "p 001", 1, "work"]],
    )
    graph = graphs()["train"]
    assert graph.edge_index.tolist() == [[0, 2, 1, 1], [1, 1, 0, 2]]
    assert graph.edge_weight.tolist() == [1, 0.25] * 2 and graph.edge_attr.tolist() == [[1, 0], [0, 1]] * 2
    kinds = np.random.default_rng(1).choice(["kin", "work"], 150)
    write(
        "edges.csv",
        [["a", "b", "kind"], *([*pair, kind] for pair, kind in zip(edges[1:], kinds, strict=True))],
    )
    write("nodes.csv", [["name", "tie"], *([row[0], kinds[k // 2]] for k, row in enumerate(nodes[1:]))])
    assert run(*NODES, "--data.target=tie").summary["test_accuracy"] == 1


def test_an_array_file_in_ordinary_units_with_weights_and_ages(run):
    """Each of the last 200 nodes hears two others, and has the age of the one whose edge counts."""
    rng = np.random.default_rng(0)
    ages, sources, parts = rng.integers(18, 80, 400), rng.permutation(400) % 200, np.arange(400) % 4
    labels = np.concatenate([ages[:200], ages[sources[:200]]])
    np.savez(
        "g.npz",
        node_features=np.stack([np.where(np.arange(400) < 200, 1000 * ages, 50_000), 2000 + parts], 1),
        node_labels=labels,
        edges=np.stack([sources, 200 + np.arange(400) % 200], 1),
        edge_weight=np.repeat([1, 1e-3], 200),
        **{
            f"{stage}_masks": (np.arange(400) >= 200) & (np.arange(400) // 4 % 3 == k)
            for k, stage in enumerate(("train", "val", "test"))
        },
    )
    with pytest.warns(UserWarning, match="taken for a quantity"):
        assert (
            run("fit", "--data.root=g.npz", "--data.directed=true", "--trainer.max_epochs=8").summary[
                "test_rmse"
            ]
            < 5
        )


@pytest.fixture
def molecules():
    """Rings and chains of atoms. The atoms are numbered within each, and their rows are shuffled."""
    rng, nodes, edges = np.random.default_rng(0), [], []
    for graph in range(161):
        atoms, is_ring = rng.choice(["C", "N"], rng.integers(4, 9)), graph % 2
        shape, mass = ["chain", "ring"][is_ring], 12.5 * len(atoms) + 2 * (atoms == "N").sum()
        nodes += [[k, f"m{graph}", atom, shape, mass] for k, atom in enumerate(atoms)]
        edges += [[k, (k + 1) % len(atoms), f"m{graph}"] for k in range(len(atoms) - 1 + is_ring)]
    nodes = [nodes[k] for k in rng.permutation(len(nodes))]
    write("nodes.csv", [["name", "molecule", "atom", "shape", "mass"], *nodes])
    write("edges.csv", [["a", "b", "molecule"], *edges])
    return {row[1]: row[3:] for row in nodes}


def test_whole_graphs_are_classified(molecules, run, predict):
    trained = run(*GRAPHS, "--data.target=shape", "--data.ignore=mass", "--data.batch_size=8")
    assert (
        trained.summary["test_accuracy"] == 1 and run("test", "--ckpt_path=last").summary == trained.summary
    )
    rows = predict("nodes.csv", "--data.edges=edges.csv")
    assert [(row["molecule"], row["label"]) for row in rows] == [(k, v[0]) for k, v in molecules.items()]


def test_a_quantity_of_whole_graphs_from_a_file_of_labels(molecules, run):
    write("labels.csv", [["molecule", "y"], *([name, mass] for name, (_, mass) in sorted(molecules.items()))])
    flags = ["--data.labels=labels.csv", "--data.target=y", "--data.ignore=mass,shape", "--data.batch_size=8"]
    entries = "{type: graph, width: 8, gamma: 0.5}, {type: pool, aggr: sum}, {type: dense, width: 8}"
    layers = f"--model.layers=[{entries}]"
    trained = run(
        *GRAPHS, *flags, layers, "--model.lr=0.03", "--data.batch_size=4", "--trainer.max_epochs=10"
    )
    assert trained.summary["test_rmse"] < 5 and run("test", "--ckpt_path=last").summary == trained.summary


def test_graphs_must_be_separate_and_have_one_target(molecules, refusal):
    assert "has another target" in refusal(*GRAPHS, "--data.target=atom")
    write("nodes.csv", [["name", "molecule", "y"], *([k, k // 2, k // 2 % 2] for k in range(20))])
    write("edges.csv", [["a", "b"], [0, 1], [1, 2]])
    assert "line 3: this edge joins the graphs '0' and '1'" in refusal(*GRAPHS, "--data.target=y")
    assert "for whole graphs" in refusal(*NODES, "--data.target=y", "--model.layers=[{type: pool}]")


def test_two_processes_match_one(molecules, run, in_two_processes):
    flags = [
        *GRAPHS,
        "--data.target=shape",
        "--data.ignore=mass",
        "--trainer.max_epochs=2",
        "--model.layers.tol=1e-6",
    ]
    two = in_two_processes(*flags, "--data.batch_size=16")
    one = run(*flags, "--data.batch_size=32")
    weights = (load_model(path).state_dict() for path in (one.checkpoint, "runs/last.ckpt"))
    torch.testing.assert_close(*weights, atol=2e-3, rtol=0)
    assert two["test_loss"] == pytest.approx(one.summary["test_loss"], abs=1e-3)
