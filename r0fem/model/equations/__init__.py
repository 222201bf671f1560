"""Models as they are printed: each equation is lowered to the parts that terms give, so there is one way through.

| module | holds |
|---|---|
| `linear_forms` | sums of coefficient × (a density, perhaps read elsewhere, integrated or differentiated) |
| `tangent` | an infected compartment's equation as such a sum: its derivative at the disease-free state |
| `secant` | a background's equation as such a sum, exactly, with densities left in the coefficients |
| `marked_factors` | products with new(...) round one factor |
| `parts`, `movement`, `weights`, `delays`, `places` | from such a sum to flows, inflows and movement |
| `pulses` | the same for the values after a pulse, and for updates |
| `recovered` | the compartments that only infection feeds |
| `lowering` | the steps, and the checks of the equations as a whole |
"""
