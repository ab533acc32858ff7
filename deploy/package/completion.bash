complete -C /usr/bin/nearhit nearhit
