"""The experiments of Abgrall, Amsallem and Crisovan, for `jaxrom reproduce`."""
