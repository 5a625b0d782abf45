"""The public interface as lines of text, and what it takes for a released line to still hold."""

import ast
import contextlib
import dataclasses
import inspect
import io
import re

import torch
import yaml

import torchcs as cs
from torchcs import training
from torchcs.cli import main

COMMANDS = ("demo", "simulate", "reconstruct", "info", "evaluate", "train", "check")
ONES = torch.ones(8, 8)
# Values for the arguments that have no default, by name.
ARGUMENTS = {
    "shape": (8, 8), "mask": ONES, "maps": ONES[None], "kernel": ONES, "matrix": torch.ones(2, 64),
    "trajectory": torch.zeros(3, 2), "angles": 3, "bands": 2, "ratio": 0.5, "radius": 1.0, "k": 2,
    "constraint": cs.L1Ball(1.0), "clusters": 1, "groups": torch.arange(4), "phi": torch.sqrt,
    "denoise": torch.relu, "values": 1.0, "solver": cs.SARA(), "sensing": cs.Fourier(ONES),
    "A": cs.CASSI(ONES, 2),
}  # fmt: skip


def signature(function):
    found = inspect.signature(function)
    parameters = [p.replace(annotation=p.empty) for p in found.parameters.values()]
    bare = found.replace(parameters=parameters, return_annotation=found.empty)
    return re.sub(r"<[^<>]*>", "...", str(bare))


def members(kind, path):
    """The methods, properties, constants and fields that our own classes give `kind`."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("torchcs")]
    fields = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    for name in {*fields, *(name for base in ours for name in vars(base))}:
        value = getattr(kind, name, None)
        if name[0] != "_":
            method = inspect.isfunction(value) and name not in fields
            yield f"{path}.{name}{signature(value) if method else ''}"


def attributes(kind, path):
    """What an instance has, and the settings that `unroll` makes learnable."""
    if not issubclass(kind, torch.nn.Module) or kind is training.Reconstruction:
        return
    needed = [p.name for p in inspect.signature(kind).parameters.values() if p.default is p.empty]
    made = kind(**{name: ARGUMENTS[name] for name in needed})
    names = {*vars(made), *made._modules, *made._buffers, *made._parameters} - {"training"}
    yield from (f"{path}.{name}" for name in names if name[0] != "_")
    for name, value in getattr(made, "settings", {}).items():
        yield f"{path}.settings[{name!r}] = {value}"


def exported(module):
    for name in module.__all__:
        value, path = getattr(module, name), f"{module.__name__}.{name}"
        if inspect.ismodule(value):
            yield from exported(value)
        elif inspect.isclass(value) and issubclass(value, Warning):
            yield path
        else:
            yield path + signature(value)
            if inspect.isclass(value):
                yield from members(value, path)
                yield from attributes(value, path)


def returned():
    """The members of what is handed to the caller without being exported."""
    cs.save_measurements("in/y.tcs", ONES, cs.Inpainting(ONES), 0)
    fields = cs.load_measurements("in/y.tcs")._fields
    yield f"load_measurements returns {', '.join(fields)}"
    report = cs.reconstruct_files(cs.ADMM(max_iter=1, tol=0), "in", "out", overwrite=True)
    yield from (f"reconstruct_files().{name}" for name in vars(report))
    network = training.Reconstruction(cs.ADMM(cs.ConvPrior(2)), cs.LearnedBlock(4), steps=2).network
    yield from (f"Reconstruction().network.{name}" for name in network.state_dict())


def _printed(*words):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main(words)
    return text.getvalue()


def _refusal(call):
    with contextlib.redirect_stderr(io.StringIO()) as text:
        try:
            call()
        except ValueError as error:
            return str(error)
    return text.getvalue()


def command_line():
    """Flags with their choices, and config keys."""
    for command in COMMANDS:
        pattern = r"^  (?:(-\w)[^,\n]*, )?(--[\w.-]+)(?: \{([\w,-]+)\})?"
        for short, flag, options in re.findall(pattern, _printed(command, "--help"), re.M):
            if not re.match(r"--(trainer|help|print_)|.*\.help$", flag):
                yield from (f"torchcs {command} {name}" for name in (short, flag) if name)
                yield from (f"torchcs {command} {flag} {o}" for o in options.split(",") if o)
    for command in ("simulate", "reconstruct", "evaluate", "train"):
        config = yaml.safe_load(_printed(command, "--print_config"))
        if command == "train":
            config |= {f"model.{key}": None for key in config["model"]}
        yield from (f"torchcs {command} config {key}" for key in config)


def choices():
    """The values of the arguments that take one of a few words, as their errors list them."""
    A = cs.Inpainting(ONES)
    for name, call in {
        "domain": lambda: cs.SARA(domain="?"),
        "gradient": lambda: cs.SARA().unroll(1, gradient="?"),
        "transform": lambda: cs.Scrambled((8, 8), 0.5, transform="?"),
        "pretrained": lambda: cs.pretrained("?"),
        "photograph": lambda: cs.phantoms.photograph("?"),
        "debias domain": lambda: cs.cosparsity.debias(ONES, A, A, ONES > 0, domain="?"),
        "loss": lambda: training.Reconstruction(cs.SARA(), A, loss="?"),
        "kinds": lambda: training.RandomFourier(kinds=["?"]),
        "--solver": lambda: main(["evaluate", "x.png", "--solver", "?"]),
        "ending": lambda: cs.save("x.what", ONES),
    }.items():
        listed = re.search(r"one of ([^;\n]*)", _refusal(call))[1]
        yield from (f"choice of {name}: {word}" for word in re.findall(r"[\w.-]+", listed))


def today():
    """Every line. It writes to the current folder."""
    return {*exported(cs), *exported(training), *returned(), *command_line(), *choices()}


def _parameters(line):
    """The positional parameters in order, and the default of each parameter."""
    found = ast.parse(f"def f{line[line.index('(') :]}: pass").body[0].args
    positional = [*found.posonlyargs, *found.args]
    defaults = [None] * (len(positional) - len(found.defaults)) + found.defaults
    pairs = zip([*positional, *found.kwonlyargs], [*defaults, *found.kw_defaults])
    named = {p.arg: default and ast.unparse(default) for p, default in pairs}
    return [p.arg for p in positional], named, (bool(found.vararg), bool(found.kwarg))


def broken(released, present):
    """The released lines that no longer hold. A signature may gain optional parameters."""
    signatures = {line.partition("(")[0]: line for line in present if line.endswith(")")}

    def holds(line):
        line = re.sub(r"<[^<>]*>", "...", line)
        now = signatures.get(line.partition("(")[0])
        if line in present or not (now and line.endswith(")")):
            return line in present
        (order, old, stars), (new_order, new, new_stars) = _parameters(line), _parameters(now)
        kept = all(name in new and old[name] in (None, new[name]) for name in old)
        optional = all(new[name] is not None for name in new.keys() - old.keys())
        return kept and optional and new_order[: len(order)] == order and stars == new_stars

    return sorted(line for line in released if not holds(line))
