"""What the user states: checked, then immutable, and reduced to a System for the rest of r0fem.

| module | holds |
|---|---|
| `model`, `terms`, `domains`, `tables` | the public classes |
| `immutable` | how they keep their contents from changing |
| `declarations`, `scope`, `names`, `formulas` | the model's names, and how a stated value becomes a `Coefficient` |
| `equations` | how equations, pulses and updates become the parts that terms give |
| `groups`, `group_*`, `support` | sets of groups: their tables, sums and delays, and where those are not 0 |
| `own_axes`, `lacking` | compartments that lack an axis |
| `binder`, `binding` | what a term adds its parts to, and the steps from a model to a `System` |
| `system`, `coefficient` | the result of binding |
| `printing` | its parts as text |
| `features`, `breaks` | where its coefficients jump or kink |
"""
