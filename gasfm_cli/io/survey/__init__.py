"""Files from surveys and drones: control points, camera positions and flight logs."""
