"""Set up, simulate a scan, reconstruct it with its matrix in cache/, and save a picture."""

from environment import prepare, run

if __name__ == "__main__":
    sysmat = (prepare(), "-m", "sysmat_cli")
    run(*sysmat, *"simulate -o output/scan.npy --size 256 --views 360 --photons 1e6".split())
    run(*sysmat, *"recon output/scan.npy -o output/image.png --cache cache".split())
