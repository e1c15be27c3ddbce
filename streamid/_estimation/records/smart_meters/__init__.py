"""What weeks of smart meters' readings say of phases, connections and impedances."""
