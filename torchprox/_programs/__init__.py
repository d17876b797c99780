"""Linear, quadratic and cone programs: one `Program`, one scaling, one presolve and one judge, and the engines.

An engine only yields points. The files that `functional.project_polyhedron` needs lie below `functional/`.
"""
