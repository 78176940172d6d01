"""A user's program: it runs on any release, and touches only what the two promises cover.

    python program.py FOLDER [MODEL...]

It works in FOLDER, where it leaves a store, outputs, job files, models and labels. All that the
product answered is saved as ``answers.json``.
"""

import inspect
import json
import os
import re
import shutil
import subprocess
import sys
from contextlib import contextmanager
from importlib import import_module
from importlib.resources import files
from pathlib import Path

import requests
import typer.main
import yaml
from pydantic import BaseModel

import cloudfree
from cloudfree.ui.cli import app

#: No such host exists. A proxy answers for it, so that the address is the same on every day.
SCENES = "http://scenes.invalid/catalog.json"
SUMMER = {"source": SCENES, "start": "2018-05-01", "end": "2018-08-31"}
JUNE = {"source": SCENES, "start": "2018-06-01", "end": "2018-06-30"}
COMPOSITES = {
    "auto": SUMMER,
    "plain": SUMMER | {"mask": "scl"},
    "temporal": SUMMER | {"mask": "temporal", "rule": "best-pixel", "project_shadows": 200},
    "scl": SUMMER
    | {"mask": "scl", "buffer": 30, "chunk": 64, "rule": "median,p40,greenest,geomedian"},
    "months": SUMMER
    | {"mask": "qa", "period": "month", "bands": "red,ndvi", "fill": "nearest", "stack": True},
    "ranked": SUMMER | {"mask": "scl", "rule": "auto", "crs": "EPSG:32635", "resolution": 30},
}
TRAINING = JUNE | {"labels": "scl", "samples": 200, "clusters": 50}
_RING = [[10.315, 46.941], [10.32, 46.941], [10.32, 46.945], [10.315, 46.941]]
REGIONS = {"properties": {"name": "a"}, "geometry": {"type": "Polygon", "coordinates": [_RING]}}
RECIPE = "copernicus-quarterly"
#: Cloud, snow, and a cluster with both.
CLICKS = [(1, [0, 1, 2]), (4, [2, 3, 4]), (0, [5, 6, 7, 8, 9])]


def command(*arguments):
    done = subprocess.run(
        [sys.executable, "-P", "-m", "cloudfree", *arguments], stdout=subprocess.PIPE, check=True
    )
    return done.stdout.decode()


@contextmanager
def labelling_page(out):
    """The address of ``cloudfree label`` on one pass, and the header that its changes need."""
    flags = f"--start 2018-06 --end 2018-06-06 --clusters 12 --no-browser --out {out}".split()
    arguments = [sys.executable, "-P", "-m", "cloudfree", "label", SCENES, *flags]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True) as process:
        try:
            url = process.stdout.readline().strip()
            yield url, {"X-Scene": ask(f"{url}scene").json()["id"]}
        finally:
            process.kill()


def ask(url, method="GET", **request):
    reply = requests.request(method, url, timeout=60, **request)
    reply.raise_for_status()
    return reply


def label():
    with labelling_page("labels") as (url, headers):
        for code, clusters in [*CLICKS, (3, [10])]:
            change = {"action": "add", "code": code, "clusters": clusters}
            ask(f"{url}change", "POST", json=change, headers=headers)
        ask(f"{url}undo", "POST", data=b"{}", headers=headers)
        for route in ("", "index", "band/0"):
            ask(url + route)
        return {route: ask(url + route).json() for route in ("scene", "labels")}


def choices(function, option):
    """The names that an option takes, which the refusal of any other lists."""
    try:
        function(JUNE | {option: "unheard-of"})
    except cloudfree.InputError as error:
        return re.search(r"Choose from: (.*)\.", str(error))[1].split(", ")


def assess(composite):
    points = cloudfree.assess(map=composite, design=40, out="assessed/design")
    rows = Path(points["tables"][1]).read_text("utf-8-sig").splitlines()
    filled = [rows[0], *(row + row.split(",")[3] for row in rows[1:])]
    Path("points.csv").write_text("\n".join(filled))
    land = {"product": "ours=out/scl", "labels": composite, "model": "cart", "block": 8}
    return {
        "design": points,
        "areas": cloudfree.assess(map=composite, reference="points.csv", out="assessed/areas"),
        "masks": cloudfree.assess(**JUNE, mask="qa", reference="scl", out="assessed/masks"),
        "land cover": cloudfree.assess(**land, out="assessed/land"),
    }


def use(kinds):
    """By name, each call's answer."""
    answers = {}
    for name, job in COMPOSITES.items():
        answers[name] = cloudfree.composite(job, out=f"out/{name}")
    Path("recipe.yaml").write_text(command("recipes", RECIPE))
    Path("job.yaml").write_text(yaml.safe_dump(answers["scl"]["job"]))
    answers["recipe"] = cloudfree.composite("recipe.yaml", **SUMMER, out="out/recipe")
    Path("regions.geojson").write_text(json.dumps(REGIONS))
    each = ("--region", "regions.geojson", "--each-region", "name", "--mask", "scl", "--json")
    answers["regions"] = json.loads(command("composite", "--source", SCENES, *each))
    answers["search"] = cloudfree.search(SUMMER)
    answers["train"] = cloudfree.train(TRAINING, model=kinds, out="models")
    for kind in kinds:
        answers[f"classify {kind}"] = cloudfree.classify(
            **JUNE, mask=f"models/{kind}.model", out=f"classes/{kind}"
        )
    answers["label"] = label()
    answers["train on labels"] = cloudfree.train(
        **JUNE, labels="labels", model="cart", out="labelled"
    )
    answers["assess"] = assess(next(Path("labels").glob("*.tif")).absolute())
    answers["store"] = json.loads(command("store", "--json"))
    return answers


def job_keys(model, prefix=""):
    for name, field in model.model_fields.items():
        if isinstance(field.default, BaseModel):
            yield from job_keys(type(field.default), f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}"


def interface():
    """One line for each name that a user's program, job or deployment may hold."""
    for name in cloudfree.__all__:
        yield f"name {name}"
        if inspect.isfunction(function := getattr(cloudfree, name)):
            for each in inspect.signature(function).parameters.values():
                yield f"argument {name}({each.name}) {each.kind.name}"
    for name, one in typer.main.get_command(app).commands.items():
        yield f"command {name}"
        for each in one.params:
            for flag in each.opts + each.secondary_opts:
                takes = 0 if getattr(each, "is_flag", False) else each.nargs
                yield f"flag {name} {flag} takes {takes}"
                yield from [f"flag {name} {flag} may be repeated"] * each.multiple
    for name in ("composite", "classify", "train", "assess"):
        flow = getattr(import_module(f"cloudfree.flows.{name}"), name)
        yield f"flow cloudfree.flows.{name}.{name} is called {flow.name}"
        yield from (f"job key {name} {key}" for key in job_keys(flow.fn.__annotations__["job"]))
    yield from (f"job key Job {key}" for key in job_keys(cloudfree.Job))
    yield from (f"name Job.{name}" for name in dir(cloudfree.Job) if not name.startswith("_"))
    for key, field in cloudfree.Job.model_json_schema()["properties"].items():
        yield from (f"value {key} {each}" for each in field.get("items", field).get("enum", ()))
    yield from (f"value source {each}" for each in choices(cloudfree.search, "source"))
    yield from (f"value model {each}" for each in choices(cloudfree.train, "model"))
    for each in yaml.safe_load(Path("prefect.yaml").read_text())["deployments"]:
        yield f"deployment {each['name']} runs {each['entrypoint']}"


def main(folder, *kinds):
    os.chdir(folder)
    # A short training gives a file of the same format, a minute sooner.
    import_module("cloudfree.models.unet")._MOST_ROUNDS = 8
    shutil.copy(files("cloudfree.deployments") / "prefect.yaml", "prefect.yaml")
    saved = {
        "answers": use(list(kinds) or choices(cloudfree.train, "model")),
        "interface": list(interface()),
    }
    saved["folder"] = folder
    Path("answers.json").write_text(json.dumps(saved))


if __name__ == "__main__":
    main(*sys.argv[1:])
