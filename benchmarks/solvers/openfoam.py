"""Small cases for OpenFOAM: a gas over a ramp, and steady laminar flow over the same."""

import os
import subprocess

# Where Debian keeps OpenFOAM's own settings.
_ENVIRONMENT = {"WM_PROJECT_DIR": "/usr/share/openfoam"} | os.environ


def foam(case, *command):
    done = subprocess.run(command, cwd=case, env=_ENVIRONMENT, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{command[0]} failed in {case}: {(done.stdout + done.stderr)[-1500:]}")
    return done.stdout


def put(case, name, body, kind="dictionary"):
    (path := case / name).parent.mkdir(parents=True, exist_ok=True)
    head = f"FoamFile {{ version 2.0; format ascii; class {kind}; object {path.name}; }}"
    path.write_text(f"{head}\n{body}\n")


def ramp_mesh(case, layers, finer=1):
    outline = [(0, 0), (0.5, 0), (1.5, 0.2), (0, 1), (0.5, 1), (1.5, 1)]
    vertices = " ".join(f"({x} {y} {z})" for z in (0, 0.1 * layers) for x, y in outline)
    put(
        case,
        "system/blockMeshDict",
        f"""vertices ({vertices});
blocks (hex (0 1 4 3 6 7 10 9) ({2 * finer} {4 * finer} {layers}) simpleGrading (1 1 1)
        hex (1 2 5 4 7 8 11 10) ({5 * finer} {4 * finer} {layers}) simpleGrading (1 1 1));
defaultPatch {{ name sides; type {"empty" if layers == 1 else "patch"}; }}
boundary (inlet {{ type patch; faces ((0 6 9 3)); }} outlet {{ type patch; faces ((2 5 11 8)); }}
          ramp {{ type wall; faces ((0 1 7 6) (1 2 8 7)); }}
          top {{ type patch; faces ((3 9 10 4) (4 10 11 5)); }});""",
    )
    put(case, "system/decomposeParDict", "numberOfSubdomains 2; method simple;\n"
        "simpleCoeffs { n (2 1 1); delta 0.001; }")  # fmt: skip


def _field(case, name, units, value, inlet, outlet, wall, layers):
    put(
        case,
        f"0/{name}",
        f"""dimensions [{units} 0 0 0]; internalField uniform {value};
boundaryField {{ inlet {{ type {inlet}; value $internalField; }} ramp {{ type {wall}; }}
outlet {{ type {outlet}; value $internalField; }} top {{ type zeroGradient; }}
sides {{ type {"empty" if layers == 1 else "zeroGradient"}; }} }}""",
        "volVectorField" if name == "U" else "volScalarField",
    )


def control(case, end, every, form="ascii", compressed="off", step="0.002"):
    put(
        case,
        "system/controlDict",
        f"""startFrom latestTime; stopAt endTime; endTime {end}; deltaT {step};
writeControl runTime; writeInterval {every}; writeFormat {form}; writePrecision 10;
writeCompression {compressed};""",
    )


def gas_settings(case):
    """For rhoCentralFoam, with a speed of sound of 1."""
    put(
        case,
        "system/fvSchemes",
        """ddtSchemes { default Euler; } gradSchemes { default Gauss linear; }
divSchemes { default Gauss linear; } laplacianSchemes { default Gauss linear corrected; }
snGradSchemes { default corrected; } interpolationSchemes { default linear;
reconstruct(rho) Minmod; reconstruct(U) MinmodV; reconstruct(T) Minmod; }""",
    )
    put(case, "system/fvSolution", 'solvers { "rho.*" { solver diagonal; } }')
    put(case, "constant/turbulenceProperties", "simulationType laminar;")
    put(
        case,
        "constant/thermophysicalProperties",
        """thermoType { type hePsiThermo; mixture pureMixture; transport const; thermo hConst;
equationOfState perfectGas; specie specie; energy sensibleInternalEnergy; }
mixture { specie { molWeight 11640.3; } thermodynamics { Cp 2.5; Hf 0; }
transport { mu 0; Pr 1; } }""",
    )


def gas(case, speed, layers=1, polyhedra=False, finer=1, end=0.2, **writing):
    ramp_mesh(case, layers, finer)
    control(case, end, end / 2, **writing)
    gas_settings(case)
    foam(case, "blockMesh")
    if polyhedra:
        foam(case, "polyDualMesh", "-overwrite", "5")
    ends = "fixedValue", "zeroGradient"
    _field(case, "p", "1 -1 -2 0", 1, *ends, "zeroGradient", layers)
    _field(case, "T", "0 0 0 1", 1, *ends, "zeroGradient", layers)
    _field(case, "U", "0 1 -1 0", f"({speed} 0 0)", *ends, "slip", layers)
    foam(case, "rhoCentralFoam")


def viscous_case(case, viscosity, speed=2):
    """For blockMesh and simpleFoam."""
    ramp_mesh(case, 1)
    control(case, 500, 20, step=1)
    put(
        case,
        "system/fvSchemes",
        """ddtSchemes { default steadyState; } gradSchemes { default Gauss linear; }
divSchemes { default Gauss linear; div(phi,U) bounded Gauss upwind; }
laplacianSchemes { default Gauss linear corrected; } snGradSchemes { default corrected; }
interpolationSchemes { default linear; }""",
    )
    put(
        case,
        "system/fvSolution",
        """solvers { "(p|U)" { solver PBiCGStab; preconditioner diagonal; tolerance 1e-9; } }
SIMPLE { consistent yes; residualControl { p 1e-3; U 1e-3; } }
relaxationFactors { equations { U 0.8; } }""",
    )
    put(case, "constant/turbulenceProperties", "simulationType laminar;")
    put(case, "constant/transportProperties", f"transportModel Newtonian; nu {viscosity};")
    _field(case, "p", "0 2 -2 0", 0, "zeroGradient", "fixedValue", "zeroGradient", 1)
    _field(case, "U", "0 1 -1 0", f"({speed} 0 0)", "fixedValue", "zeroGradient", "noSlip", 1)


def viscous(case, viscosity):
    """simpleFoam, until it has converged."""
    viscous_case(case, viscosity)
    foam(case, "blockMesh")
    (case / "log.simpleFoam").write_text(foam(case, "simpleFoam"))
    with (case / "system" / "controlDict").open("a") as file:
        file.write("""functions { shear { type wallShearStress; libs (fieldFunctionObjects); }
loads { type forceCoeffs; libs (forces); patches (ramp); rho rhoInf; rhoInf 1.2; magUInf 2;
liftDir (0 1 0); dragDir (1 0 0); pitchAxis (0 0 1); CofR (0.25 0 0); lRef 1.5; Aref 0.15; } }
""")
    foam(case, "simpleFoam", "-postProcess", "-latestTime")
