complete -f -c nearhit -a '(COMP_LINE=(commandline -cp) /usr/bin/nearhit)'
