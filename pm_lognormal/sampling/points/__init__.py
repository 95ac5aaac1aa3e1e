"""ADVI and NUTS on scattered places, with one unknown for each datum."""
