"""Sparse components of a data frame, with each one's features by name."""

from marsadmm_torch.decomposition import OrthogonalSparsePCA

import pandas as pd
from sklearn.datasets import load_wine

wine = load_wine(as_frame=True).data
standardised = (wine - wine.mean()) / wine.std()  # its columns have different units
model = OrthogonalSparsePCA(3, n_nonzero=4, random_state=0).fit(standardised)

for component, share in zip(model.components_, model.explained_variance_ratio_):
    weights = pd.Series(component, model.feature_names_in_)
    largest_first = weights[weights != 0].sort_values(key=abs, ascending=False)
    print(
        f"{share:.0%} of the variance:", *(f"{w:+.2f} {name}" for name, w in largest_first.items())
    )
