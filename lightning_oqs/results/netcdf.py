"""An xarray `Dataset` whose complex variables can be saved, although netCDF has no such type."""

from typing import Any

import xarray as xr


class ComplexDataset(xr.Dataset):
    """Its `to_netcdf` writes a complex variable NAME as the real ones NAME_re and NAME_im."""

    __slots__ = ()

    def to_netcdf(self, *args: Any, **options: Any) -> Any:
        """As `xarray.Dataset.to_netcdf`. Options for a library's own complex type are obeyed."""
        keeps_complex = (
            options.get("auto_complex")
            or options.get("invalid_netcdf")
            or options.get("engine") == "h5netcdf"
        )
        saved = self.copy()
        for name, variable in self.data_vars.items():
            if variable.dtype.kind == "c" and not keeps_complex:
                parts = {f"{name}_re": variable.real, f"{name}_im": variable.imag}
                if taken := ", ".join(part for part in parts if part in self.variables):
                    raise ValueError(f"saving {name} would overwrite {taken}; rename one of them")
                saved = saved.drop_vars([name]).assign(parts)
        return xr.Dataset.to_netcdf(saved, *args, **options)
