"""The papers of the methods and the software. Those of functionals and bases come from their libraries.

`docs/make_bibliography.py` makes a page of them.
"""

from typing import NamedTuple


class Citation(NamedTuple):
    """What a paper is cited for, its `reference`, and its `doi`, which is "" where we know none."""

    topic: str
    reference: str
    doi: str = ""


# By the bibliography's heading, and then by the key that `citations` asks for.
SECTIONS: dict[str, dict[str, Citation]] = {
    "Electronic states": {
        "ks": Citation(
            "Kohn–Sham theory",
            "W. Kohn and L. J. Sham, Phys. Rev. 140, A1133 (1965)",
            "10.1103/PhysRev.140.A1133",
        ),
        "casci": Citation(
            "FOMO-CASCI, whose form with a hybrid functional is our own",
            "P. Slavíček and T. J. Martínez, J. Chem. Phys. 132, 234102 (2010)",
            "10.1063/1.3436501",
        ),
        "mrsf": Citation(
            "MRSF-TDDFT",
            "S. Lee, M. Filatov, S. Lee and C. H. Choi, J. Chem. Phys. 149, 104101 (2018)",
            "10.1063/1.5044202",
        ),
        "hhtda": Citation(
            "hh-TDA",
            "C. Bannwarth, J. K. Yu, E. G. Hohenstein and T. J. Martínez, J. Chem. Phys. 153, 024110 (2020)",
            "10.1063/5.0003985",
        ),
        "fractional": Citation(
            "hh-TDA with fractional orbitals",
            "J. K. Yu, C. Bannwarth, E. G. Hohenstein and T. J. Martínez, J. Chem. Theory Comput. 16, 5499 "
            "(2020)",
        ),
        "pptda": Citation("pp-TDA", "Y. Yang, H. van Aggelen and W. Yang, J. Chem. Phys. 139, 224105 (2013)"),
        "tda": Citation(
            "TDA",
            "S. Hirata and M. Head-Gordon, Chem. Phys. Lett. 314, 291 (1999)",
            "10.1016/S0009-2614(99)01149-5",
        ),
        "tddft": Citation(
            "TDDFT",
            "M. E. Casida, in Recent Advances in Density Functional Methods, Part I, World Scientific, p. "
            "155 (1995)",
            "10.1142/9789812830586_0005",
        ),
        "derivatives": Citation(
            "gradients and couplings",
            "R. D. Guerrero, Density-Functional Excited-State Gradients and Nonadiabatic Couplings on a "
            "Consumer GPU from a Contraction-DAG",
        ),
        "spin-orbit": Citation(
            "mean-field spin–orbit operator",
            "B. A. Hess, C. M. Marian, U. Wahlgren and O. Gropen, Chem. Phys. Lett. 251, 365 (1996)",
            "10.1016/0009-2614(96)00119-4",
        ),
    },
    "Double hybrids": {
        "cis(d)": Citation(
            "CIS(D)",
            "M. Head-Gordon, R. J. Rico, M. Oumi and T. J. Lee, Chem. Phys. Lett. 219, 21 (1994)",
            "10.1016/0009-2614(94)00070-0",
        ),
        "excited double hybrids": Citation(
            "double hybrids for excited states",
            "S. Grimme and F. Neese, J. Chem. Phys. 127, 154116 (2007)",
            "10.1063/1.2772854",
        ),
        "multistate": Citation(
            "the idea behind the multi-state form",
            "M. Head-Gordon, M. Oumi and D. Maurice, Mol. Phys. 96, 593 (1999)",
            "10.1080/00268979909482996",
        ),
        "b2plyp": Citation("B2PLYP", "S. Grimme, J. Chem. Phys. 124, 034108 (2006)", "10.1063/1.2148954"),
        "b2gpplyp": Citation(
            "B2GP-PLYP", "A. Karton et al., J. Phys. Chem. A 112, 12868 (2008)", "10.1021/jp801805p"
        ),
        "wb2plyp": Citation(
            "ωB2PLYP and ωB2GP-PLYP",
            "M. Casanova-Páez, M. B. Dardis and L. Goerigk, J. Chem. Theory Comput. 15, 4735 (2019)",
            "10.1021/acs.jctc.9b00013",
        ),
        "wpbepp86": Citation(
            "ωPBEPP86, and the SOS and SCS forms",
            "M. Casanova-Páez and L. Goerigk, J. Chem. Theory Comput. 17, 5165 (2021)",
            "10.1021/acs.jctc.1c00535",
        ),
    },
    "Dispersion and solvent": {
        "d3": Citation(
            "D3 dispersion",
            "S. Grimme, J. Antony, S. Ehrlich and H. Krieg, J. Chem. Phys. 132, 154104 (2010)",
            "10.1063/1.3382344",
        ),
        "bj": Citation(
            "Becke–Johnson damping",
            "S. Grimme, S. Ehrlich and L. Goerigk, J. Comput. Chem. 32, 1456 (2011)",
            "10.1002/jcc.21759",
        ),
        "d4": Citation(
            "D4 dispersion", "E. Caldeweyher et al., J. Chem. Phys. 150, 154122 (2019)", "10.1063/1.5090222"
        ),
        "iefpcm": Citation(
            "IEF-PCM solvent",
            "E. Cancès, B. Mennucci and J. Tomasi, J. Chem. Phys. 107, 3032 (1997)",
            "10.1063/1.474659",
        ),
        "cpcm": Citation(
            "C-PCM solvent", "V. Barone and M. Cossi, J. Phys. Chem. A 102, 1995 (1998)", "10.1021/jp9716997"
        ),
        "cavity": Citation(
            "the solvent's cavity",
            "A. W. Lange and J. M. Herbert, J. Chem. Phys. 133, 244111 (2010)",
            "10.1063/1.3511297",
        ),
    },
    "Integrals": {
        "cholesky": Citation(
            "Cholesky decomposition",
            "H. Koch, A. Sánchez de Merás and T. B. Pedersen, J. Chem. Phys. 118, 9481 (2003)",
            "10.1063/1.1578621",
        ),
        "densityfit": Citation(
            "density fitting",
            "O. Vahtras, J. Almlöf and M. W. Feyereisen, Chem. Phys. Lett. 213, 514 (1993)",
            "10.1016/0009-2614(93)89151-7",
        ),
        "autoaux": Citation(
            "generated fitting sets",
            "G. L. Stoychev, A. A. Auer and F. Neese, J. Chem. Theory Comput. 13, 554 (2017)",
            "10.1021/acs.jctc.6b01041",
        ),
        "grid": Citation(
            "the grid's weights",
            "R. E. Stratmann, G. E. Scuseria and M. J. Frisch, Chem. Phys. Lett. 257, 213 (1996)",
            "10.1016/0009-2614(96)00600-8",
        ),
    },
    "Minima, paths and intersections": {
        "geometric": Citation(
            "geomeTRIC", "L.-P. Wang and C. Song, J. Chem. Phys. 144, 214108 (2016)", "10.1063/1.4952956"
        ),
        "projection": Citation(
            "the idea behind the intersection search",
            "M. J. Bearpark, M. A. Robb and H. B. Schlegel, Chem. Phys. Lett. 223, 269 (1994)",
            "10.1016/0009-2614(94)00433-1",
        ),
        "descent": Citation(
            "the steps of a path downhill",
            "M. Page and J. W. McIver, J. Chem. Phys. 88, 922 (1988)",
            "10.1063/1.454172",
        ),
        "band": Citation(
            "the nudged elastic band with a climbing image",
            "G. Henkelman, B. P. Uberuaga and H. Jónsson, J. Chem. Phys. 113, 9901 (2000)",
            "10.1063/1.1329672",
        ),
        "cone": Citation(
            "the shape of a cone",
            "I. Fdez. Galván et al., J. Chem. Theory Comput. 12, 3636 (2016)",
            "10.1021/acs.jctc.6b00384",
        ),
    },
    "Spectra and dynamics": {
        "wigner": Citation(
            "Wigner sampling", "E. Wigner, Phys. Rev. 40, 749 (1932)", "10.1103/PhysRev.40.749"
        ),
        "nuclear ensemble": Citation(
            "spectra from sampled geometries",
            "R. Crespo-Otero and M. Barbatti, Theor. Chem. Acc. 131, 1237 (2012)",
        ),
        "hopping": Citation(
            "surface hopping", "J. C. Tully, J. Chem. Phys. 93, 1061 (1990)", "10.1063/1.459170"
        ),
        "diabatisation": Citation(
            "local diabatisation",
            "G. Granucci, M. Persico and A. Toniolo, J. Chem. Phys. 114, 10608 (2001)",
            "10.1063/1.1376633",
        ),
        "spin hopping": Citation(
            "hopping between singlets and triplets",
            "S. Mai, P. Marquetand and L. González, Int. J. Quantum Chem. 115, 1215 (2015)",
        ),
        "decoherence": Citation(
            "decoherence correction",
            "G. Granucci and M. Persico, J. Chem. Phys. 126, 134114 (2007)",
            "10.1063/1.2715585",
        ),
    },
    "Software": {
        "torchqc": Citation("torchqc", "The torchqc project, torchqc (software)"),
        "pytorch": Citation(
            "PyTorch",
            "J. Ansel et al., Proceedings of ASPLOS 2024, volume 2, p. 929 (2024)",
            "10.1145/3620665.3640366",
        ),
        "pyscf": Citation("PySCF", "Q. Sun et al., J. Chem. Phys. 165, 102502 (2026)", "10.1063/5.0337441"),
        "libcint": Citation("libcint", "Q. Sun, J. Comput. Chem. 36, 1664 (2015)", "10.1002/jcc.23981"),
        "libxc": Citation(
            "libxc",
            "S. Lehtola, C. Steigemann, M. J. T. Oliveira and M. A. L. Marques, SoftwareX 7, 1 (2018)",
            "10.1016/j.softx.2017.11.002",
        ),
        "exchange": Citation(
            "Basis Set Exchange",
            "B. P. Pritchard et al., J. Chem. Inf. Model. 59, 4814 (2019)",
            "10.1021/acs.jcim.9b00725",
        ),
    },
}
PAPERS = {key: paper for section in SECTIONS.values() for key, paper in section.items()}
