"""Random models, restated in random units, against references that use no rocvx code.

To add a family, put a file in this folder with a table `FAMILIES = {name: function}`. The function
takes a random generator and a `Units`, and gives a problem in those units and its optimum at unit
scale (±inf if there is none). See static.py. `python -m tests.stress 300` runs 300 models.
"""
